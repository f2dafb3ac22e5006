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

# kernel_calls POINT and link_calls POINT print: [PROCEDURE CALLS]...
kernel_calls() {
  awk -v point="$1" '$1 == "device" { ours = $5 == point; listed = 0 }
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
