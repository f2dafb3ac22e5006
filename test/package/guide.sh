#!/usr/bin/env bash
# Runs the commands of docs/guide.md as they are written, with a tree from `cmake --install`, as a user without root.
# Each host has a network and a home of its own. Only scp is a stand-in, which copies between the two homes.
# shellcheck source=sandbox.sh
source "$(dirname "$0")/sandbox.sh"

cmake --install "$build" --prefix "$PWD/installed" >/dev/null
lay_over_usr installed

ip link add gateway type veth peer laptop
number=0
for host in gateway laptop; do
  address=192.0.2.$((++number))
  echo "$address $host" >>hosts
  ip netns add "$host"
  ip link set "$host" netns "$host"
  ip -n "$host" address add "$address/24" dev "$host"
  ip -n "$host" link set "$host" up
  ip -n "$host" link set lo up
  install -d -o nobody "$host"
done
mount --bind hosts /etc/hosts
# Lets a mount outlast the block of commands that made it.
for host in gateway laptop; do
  ip netns exec "$host" sleep infinity &
  echo $! >"$host.pid"
  eventually grep -qx sleep "/proc/$!/comm"
done

mkdir stand-ins
cat >stand-ins/scp <<'TEXT'
#!/usr/bin/env bash
exec cp "${@/#gateway://run/test/gateway/}"
TEXT
chmod +x stand-ins/scp

on() {
  local host=$1
  shift
  nsenter --target "$(<"$host.pid")" --net --mount --wdns="$PWD/$host" \
    setpriv --reuid nobody --regid nogroup --clear-groups env HOME="$PWD/$host" PATH="$PWD/stand-ins:$PATH" "$@"
}
is_listening() { [[ -n $(on gateway ss -Hltn) ]]; }

# The first line of each block names its host.
awk '/^```$/ { file = "" } file { print >file } /^```sh$/ { file = "block" ++count }' "$top/docs/guide.md"
for block in block*; do
  host=$(sed -n '1s/^# On \([a-z]*\).*/\1/p' "$block")
  [[ $host == gateway ]] || eventually is_listening
  on "$host" bash -ex "$PWD/$block" >>"$host.output"
done

grep -qx "hello" laptop.output
grep -q "profile team" laptop.output
same "hello from afar" "$(cat gateway/projects/reply)"
same "2" "$(cat gateway/projects/count)"
# The host's mounts show here too, and may be sessions of its user's.
same "" "$(on laptop sed -n "\| $PWD/|p" /proc/mounts)"
