#!/usr/bin/env bash
# The guest's half of guest.cpp.
#   guest.sh serve PORT BUILD_FOLDER   starts knfsd, says "serving", and gives each connection to `guest.sh obey`
#   guest.sh obey                      runs the script on its input, which may call the functions below
set -Eeuo pipefail
shopt -s inherit_errexit

if [[ ! -e /run/job/command ]]; then
  echo "guest.sh: this formats /dev/vda, so it runs only under netem/guest" >&2
  exit 2
fi

start_knfsd() {
  mkfs.ext4 -q -E lazy_itable_init=0 /dev/vda
  mkdir -p /run/disk /run/rpcbind
  mount /dev/vda /run/disk
  mkdir /run/disk/export
  mount -t tmpfs state /var/lib/nfs
  mkdir /var/lib/nfs/v4recovery
  touch /var/lib/nfs/{etab,rmtab}
  mount -t nfsd nfsd /proc/fs/nfsd
  rpcbind
  exportfs -o rw,sync,insecure,no_root_squash,no_subtree_check,fsid=0 {127.0.0.1,10.0.2.2}:/run/disk/export
  rpc.mountd --port 20048
  rpc.nfsd --grace-time 10 8
}

start_fscache() {
  mkdir /run/disk/fscache
  echo "dir /run/disk/fscache" >/run/cachefilesd.conf
  cachefilesd -f /run/cachefilesd.conf
}

# The same folder from a user-level server, on ports 3049 and 3050.
start_ganesha() {
  cat >/run/ganesha.conf <<TEXT
NFS_CORE_PARAM {
  Protocols = 3; NFS_Port = 3049; MNT_Port = 3050; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
}
NFSV4 { Graceless = true; RecoveryRoot = /run/disk; }
EXPORT {
  Export_Id = 1; Path = /run/disk/export; Access_Type = RW; Squash = No_Root_Squash; SecType = sys;
  Protocols = 3; Transports = TCP; FSAL { Name = VFS; }
}
TEXT
  ganesha.nfsd -F -f /run/ganesha.conf -L /run/ganesha.log -p /run/ganesha.pid &>/dev/null &
  until grep -qs 'NFS SERVER INITIALIZED' /run/ganesha.log; do
    kill -0 $!
    sleep 0.5
  done
}

# start_netem PORT HOST:PORT WAN_OPTION...: passes what comes to PORT over a TCP connection between two network
# namespaces, whose ends wan.sh shapes, and then on to HOST:PORT. It replaces the last such way.
start_netem() {
  local port=$1 target=$2 end
  shift 2
  if [[ -e /run/netem.pids ]]; then
    xargs kill </run/netem.pids
    rm -f /run/netem.pids /run/netem.socket
    ip link delete near
    ip netns delete far
  fi
  ip netns add far
  # One segment a packet, since netem would lose a batch of them as one.
  ip link add near gso_max_segs 1 type veth peer name far gso_max_segs 1 netns far
  ip address add 192.0.2.1/24 dev near
  ip link set near up
  ip -n far address add 192.0.2.2/24 dev far
  ip -n far link set far up
  "${0%/*}/../wan.sh" near "$@"
  ip netns exec far "${0%/*}/../wan.sh" far "$@"

  end=fork,reuseaddr,nodelay
  socat UNIX-LISTEN:/run/netem.socket,fork,unlink-close=0 "TCP:$target,nodelay" &>/dev/null &
  echo $! >>/run/netem.pids
  ip netns exec far socat "TCP-LISTEN:$port,$end" UNIX:/run/netem.socket &>/dev/null &
  echo $! >>/run/netem.pids
  socat "TCP-LISTEN:$port,$end" "TCP:192.0.2.2:$port,nodelay" &>/dev/null &
  echo $! >>/run/netem.pids
  until [[ -S /run/netem.socket && -n $(ss -Hltn "sport = $port") && -n $(ss -N far -Hltn) ]]; do sleep 0.1; done
}

lost_packets() {
  { tc -s -j qdisc show dev near && tc -n far -s -j qdisc show dev far; } | jq -s 'map(.[0].drops) | add'
}

# In hundredths of a second, since the start.
idle_time() { awk '$1 == "cpu" { print $5 + $6 }' /proc/stat; }

# kernel_calls POINT... and link_calls POINT print: [PROCEDURE CALLS]...
kernel_calls() {
  awk -v points=" $* " '$1 == "device" { ours = index(points, " " $5 " "); listed = 0 }
    ours && listed && $2 > 0 { print substr($1, 1, length($1) - 1), $2 }
    /per-op statistics/ { listed = 1 }' /proc/self/mountstats
}

link_calls() { tailorfs status "$1" --json | jq -r '.link.calls | to_entries[] | "\(.key) \(.value)"'; }

# options_of POINT: without addresses.
options_of() {
  findmnt --noheadings --output FS-OPTIONS --mountpoint "$1" | sed -E 's/,(mount)?(port|addr)=[^,]*//g' | tr -d '\n'
}

# microseconds_of COMMAND: its output is shown only if it fails. Under `||` itself, `set -e` would not hold for it.
microseconds_of() {
  sync
  local began=$EPOCHREALTIME
  "$@" &>"/run/output.$$" &
  wait $! || { tail "/run/output.$$" && false; }
  echo $((${EPOCHREALTIME/./} - ${began/./}))
}

serve() {
  export PATH=$2:$PATH
  start_knfsd
  socat "TCP-LISTEN:$1,fork" "EXEC:$0 obey,stderr" &
  until [[ -n $(ss -Hltn "sport = $1") ]]; do sleep 0.1; done
  echo serving
  wait
}

# The script ends with a zero byte. What it starts may keep the connection open, so a last line marks the end.
obey() {
  local script
  read -r -d '' script
  trap 'printf "\nended with %s\n" $?' EXIT
  eval "$script" </dev/null
}

"$@"
