#!/usr/bin/env bash
# Makes a real network interface behave like one direction of a WAN, with tc netem.
set -euo pipefail

usage() {
  cat <<'TEXT'
Usage: wan.sh DEVICE [--delay MS] [--jitter MS] [--rate MBIT] [--loss PERCENT]
       wan.sh DEVICE clear

Shapes all that DEVICE sends, in place of its root queueing discipline. Run it as root on both hosts:
--delay 20 on each gives a round trip of 40 ms.
TEXT
}

refuse() {
  echo "wan.sh: $1" >&2
  exit "${2:-2}"
}

if [[ ${1:-} == -h || ${1:-} == --help ]]; then
  usage
  exit
elif (($# < 2)); then
  usage >&2
  exit 2
fi
device=$1
shift

declare -A shape=([delay]=0 [jitter]=0 [rate]=0 [loss]=0)
if [[ $* != clear ]]; then
  while (($#)); do
    [[ $1 =~ ^--(delay|jitter|rate|loss)$ ]] || refuse "unknown option '$1'; see wan.sh --help"
    [[ ${2:-} =~ ^[0-9]+(\.[0-9]+)?$ ]] || refuse "$1 takes a number without a unit, not '${2:-}'"
    shape[${1#--}]=$2
    shift 2
  done
fi

PATH=$PATH:/usr/sbin:/sbin
command -v tc >/dev/null || refuse "tc is missing; install iproute2" 1
ip link show dev "$device" &>/dev/null || refuse "there is no device '$device'; 'ip link' lists them"

if [[ $* == clear ]]; then
  [[ $(tc qdisc show dev "$device" root) != "qdisc netem "* ]] || tc qdisc del dev "$device" root
  exit
fi

# netem's limit counts the packets in flight as well as those that wait, so its default of 1,000 would drop packets
# on a long fast link. Allow the one-way flight plus one bandwidth-delay product, at 10 Gbit/s if no rate is given.
limit=$(awk -v delay="${shape[delay]}" -v jitter="${shape[jitter]}" -v rate="${shape[rate]}" \
  'BEGIN { printf "%d", 1000 + 3 * (delay + jitter) / 1e3 * (rate > 0 ? rate : 1e4) * 1e6 / 8 / 1500 }')
# With a rate, netem keeps jittered packets in order, so one is always given.
[[ ${shape[rate]} =~ [1-9] ]] || shape[rate]=1000000
failure=$(tc qdisc replace dev "$device" root netem limit "$limit" delay "${shape[delay]}ms" "${shape[jitter]}ms" \
  rate "${shape[rate]}mbit" loss "${shape[loss]}%" 2>&1) ||
  refuse "tc refused (${failure%%$'\n'*}); it needs root, and a kernel with sch_netem" 1
