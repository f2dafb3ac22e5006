#!/usr/bin/env bash
# The guest's half of programs.cpp: guest.sh tree|make BUILD_FOLDER INPUT_FOLDER ROUND_TRIP_MS MBIT
# Prints a line for each measurement: figure CONTENDER: SECONDS BYTES_UP BYTES_DOWN [PROCEDURE CALLS]...
set -Eeuo pipefail
shopt -s inherit_errexit
trap 'echo "guest.sh:$LINENO: failed: $BASH_COMMAND" >&2' ERR

if [[ ! -e /run/job/command ]]; then
  echo "guest.sh: this formats /dev/vda, so it runs only under netem/guest" >&2
  exit 2
fi
job=$1 input=$3 round_trip=$4
PATH=$2:$PATH
shape=(--rtt "$round_trip")
(($5 == 0)) || shape+=(--rate "$5")
export=/run/disk/export
# With both ports named, mount does not ask rpcbind, which knows nothing of the relay.
plain=vers=3,nolock,proto=tcp,mountproto=tcp,mountport=20048

start_knfsd() {
  mkfs.ext4 -q -E lazy_itable_init=0 /dev/vda
  mkdir -p /run/disk /run/rpcbind
  mount /dev/vda /run/disk
  mkdir "$export"
  mount -t tmpfs state /var/lib/nfs
  mkdir /var/lib/nfs/v4recovery
  touch /var/lib/nfs/{etab,rmtab}
  mount -t nfsd nfsd /proc/fs/nfsd
  rpcbind
  exportfs -o rw,sync,insecure,no_root_squash,no_subtree_check,fsid=0 "127.0.0.1:$export"
  rpc.mountd --port 20048
  rpc.nfsd --grace-time 10 8
}

start_fscache() {
  mkdir /run/disk/fscache
  echo "dir /run/disk/fscache" >/run/cachefilesd.conf
  cachefilesd -f /run/cachefilesd.conf
}

await() {
  local deadline=$((SECONDS + 60))
  until "$@"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

# Each contender runs in a subshell, and in a new folder with the mount point `point`.
enter_new_folder() {
  cd "$(mktemp -d -p /run/disk)"
  mkdir point
}

# cross_link PORT: sets `port` to one that reaches PORT across the link. A link without delay is no relay at all.
cross_link() {
  port=$1 relay=
  ((round_trip > 0)) || return 0
  tailorfs-relay 127.0.0.1:0 "127.0.0.1:$1" "${shape[@]}" >relay.out &
  relay=$!
  await test -s relay.out
  port=$(sed 's/.*://' relay.out)
}

# report CONTENDER CALLS: ends the relay, which has counted the bytes.
report() {
  local bytes="0 0"
  if [[ -n $relay ]]; then
    kill "$relay"
    wait "$relay"
    bytes=$(awk '/bytes up/ { print $3, $6 }' relay.out)
  fi
  echo "figure $1: $seconds $bytes $2"
}

archive_sum() { tar -c --sort=name -C "$1" tree | cksum; }

work_tree() { [[ $(archive_sum point) == "$expected" ]]; }
work_make() { make -C point/build/libiberty CFLAGS=-O0 >/run/make.out; }

time_work() {
  sync
  local began=$EPOCHREALTIME
  "work_$job"
  seconds=$(awk "BEGIN { print $EPOCHREALTIME - $began }")
}

kernel_calls() {
  awk -v point="$PWD/point" '$1 == "device" { ours = $5 == point; listed = 0 }
    ours && listed && $2 > 0 { printf "%s %s ", substr($1, 1, length($1) - 1), $2 }
    /per-op statistics/ { listed = 1 }' /proc/self/mountstats
}

# by_knfsd CONTENDER PATH OPTIONS
by_knfsd() (
  enter_new_folder
  cross_link 2049
  mount -t nfs -o "$3,port=$port" "127.0.0.1:$2" point
  time_work
  calls=$(kernel_calls)
  [[ $3 != *fsc* ]] || grep -q ' yes *$' /proc/fs/nfsfs/volumes
  umount point
  report "$1" "$calls"
)

# by_tailorfs CONTENDER EXPORT: leaves its mount options, without addresses, in /run/options.
by_tailorfs() (
  enter_new_folder
  export HOME=$PWD
  tailorfs init session.yaml --export "$2" >/dev/null
  tailorfs server session.yaml --set server.listen=127.0.0.1:0 --ready-file ready &
  server=$!
  await test -s ready
  cross_link "$(jq .port ready)"
  tailorfs mount session.yaml point --via nfs --set "client.server=127.0.0.1:$port" >/dev/null
  findmnt --noheadings --output FS-OPTIONS --mountpoint point | sed -E 's/,(mount)?(port|addr)=[^,]*//g' >/run/options
  time_work
  calls=$(tailorfs status point --json | jq -j '.link.calls | to_entries[] | select(.value > 0) | "\(.key) \(.value) "')
  tailorfs umount point >/dev/null
  kill "$server"
  wait "$server"
  report "$1" "$calls"
)

compare_tree() {
  cp -a "$input/tree" "$export/"
  expected=$(archive_sum "$export")
  for _ in 1 2 3; do
    by_tailorfs tailorfs "$export"
    round_trip=0 by_knfsd floor "$export" "$(</run/options)"
  done
  by_tailorfs "tailorfs, NFS origin" "nfs://127.0.0.1$export"

  start_fscache
  by_knfsd "knfsd, NFSv3" "$export" "$plain" &
  local first=$!
  # Across a WAN they mostly wait, so they can run side by side.
  ((round_trip > 0)) || wait "$first"
  by_knfsd "knfsd, NFSv4.2 and FS-Cache" / vers=4.2,fsc
  wait "$first"
}

fresh_sources() {
  rm -rf "$export/build"
  cp -a "$input" "$export/build"
}

compare_make() {
  # Brings the compiler into the guest's memory, which would otherwise slow whoever comes first.
  fresh_sources
  make -C "$export/build/libiberty" CFLAGS=-O0 ./cplus-dem.o ./pex-unix.o >/run/make.out
  fresh_sources
  by_knfsd "knfsd, NFSv3" "$export" "$plain"
  fresh_sources
  by_tailorfs tailorfs "$export"
  ar t "$export/build/libiberty/libiberty.a" >/dev/null
}

start_knfsd
"compare_$job"
