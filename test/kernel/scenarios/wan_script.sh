# shellcheck shell=bash
# netem/wan.sh applies a real delay and real loss, and clears them.
wan=${top:?}/netem/wan.sh
ip netns add far
ip link add near type veth peer name far netns far
ip address add 192.0.2.1/24 dev near
ip link set near up
ip -n far address add 192.0.2.2/24 dev far
ip -n far link set far up

# The least of three, in whole milliseconds; nothing if all are lost.
round_trip() { busybox ping -c 3 -i 0.1 -W 1 192.0.2.2 | sed -n 's|^round-trip.* = \([0-9]*\).*|\1|p' || true; }

"$wan" near --delay 200 --jitter 5 --rate 1000
time=$(round_trip)
((time >= 195 && time < 300))
# 200 ms at this rate are 16,667 packets in flight.
(($(tc qdisc show dev near | grep -oP 'limit \K[0-9]+') > 16667))

"$wan" near --loss 100
same "$(round_trip)" ""

"$wan" near clear
"$wan" near clear
time=$(round_trip)
((${time:?} < 100))

same "$("$wan" near --delay 20ms 2>&1 || true)" "wan.sh: --delay takes a number without a unit, not '20ms'"
ip netns delete far
