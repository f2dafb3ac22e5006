# shellcheck shell=bash
# What the scenarios share. run.sh starts each in namespaces of its own and in an empty folder, and sets $origin to
# "directory" or "ganesha". A RELEASE is "released" or "ours", and the variable of that name is its folder.
set -euo pipefail
set -o errtrace
: "${origin:?}" "${released:?}" "${ours:?}"

kLongestCase=300
top=$PWD
umask 022
export HOME=$top LC_ALL=C PATH=$PATH:/usr/sbin:/sbin
unset XDG_CACHE_HOME XDG_STATE_HOME XDG_RUNTIME_DIR
ip link set lo up
mount -t tmpfs -o mode=755 sandbox /run
mkdir exports
exec {terminal}>&2 # The step that fails may have its output in a log.

fail() {
  echo "FAILED: ${title:-start} ($origin): $*" >&"$terminal"
  tail -v -n 15 ./*.log ./*.cache/client.log 1>&"$terminal" 2>/dev/null || true
  exit 1
}
trap 'fail "${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND"' ERR

eventually() {
  local deadline=$((SECONDS + 60))
  until "$@"; do
    ((SECONDS < deadline)) || fail "never true: $*"
    sleep 0.05
  done
}

start_ganesha() {
  cat >ganesha.conf <<CONF
NFS_CORE_PARAM {
  Protocols = 3; NFS_Port = 2049; MNT_Port = 20048; Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
}
NFSV4 { Graceless = true; RecoveryRoot = "/run/ganesha"; }
EXPORT {
  Export_Id = 1; Path = "$top/exports"; Access_Type = RW; Squash = No_Root_Squash; SecType = sys;
  Protocols = 3; Transports = TCP; FSAL { Name = VFS; } Attr_Expiration_Time = 0;
}
MDCACHE { Dir_Chunk = 0; }
CONF
  rpcbind -f &
  eventually test -e /run/rpcbind.sock
  ganesha.nfsd -F -f "$top/ganesha.conf" -L STDERR -p /run/ganesha.pid 2>ganesha.log &
  eventually grep -qs 'NFS SERVER INITIALIZED' ganesha.log
}
[[ $origin == directory ]] || start_ganesha

# try TITLE FUNCTION [ARGUMENT...]: runs one case, in a new folder with a new export, which is "origin" there.
cases=0
try() {
  local title=$1 export=$top/exports/$((++cases)) worker watchdog status=0
  shift
  mkdir "$export" "$top/$cases"
  cd "$top/$cases"
  ln -s "$export" origin
  [[ $origin == directory ]] || export="nfs://127.0.0.1$export?nfsport=2049&mountport=20048"
  (umask 077 && head -c 32 /dev/urandom | od -An -tx1 | tr -d ' \n' >session.key)
  cat >session.yaml <<YAML
session: compat
key_file: session.key
server: {export: "$export", listen: "127.0.0.1:$((7100 + cases))", state_dir: state}
client: {server: "127.0.0.1:$((7100 + cases))", cache_dir: library.cache, cache_size: 256MiB, flush_after: 1h}
YAML
  # Calls wait for ever on a link that does not work.
  "$@" &
  worker=$!
  sleep "$kLongestCase" &
  watchdog=$!
  wait -n "$worker" "$watchdog" || status=$?
  kill "$watchdog" 2>/dev/null || fail "no end after $kLongestCase s"
  wait "$watchdog" || true
  ((status == 0)) || exit "$status"
  echo "ok: $title ($origin)"
}

other_than() { [[ $1 == ours ]] && echo released || echo ours; }

# run RELEASE ARGUMENT...
run() { "${!1}/tailorfs" "${@:2}"; }

# start_server RELEASE [NAME=VALUE...]
start_server() {
  local settings=("${@:2}")
  rm -f ready
  "${!1}/tailorfs" server session.yaml --ready-file ready "${settings[@]/#/--set=}" 2>>server.log &
  server=$!
  disown
  eventually has_started
}
has_started() { [[ -e ready ]] || { kill -0 "$server" 2>/dev/null || fail "the server does not start" && false; }; }

has_ended() { ! grep -qs '^State:\s*[^Z[:space:]]' "/proc/$1"/task/*/status; }

# kill_server SIGNAL
kill_server() {
  kill "-$1" "$server"
  eventually has_ended "$server"
}

stop_server() { kill_server TERM; }

# mount_client RELEASE MOUNT [NAME=VALUE...]: its cache is MOUNT.cache.
mount_client() {
  local settings=("client.cache_dir=$2.cache" "${@:3}")
  mkdir -p "$2"
  run "$1" mount session.yaml "$2" --via fuse "${settings[@]/#/--set=}" >>commands.log 2>&1
}

unmount_client() { run ours umount "$1" >>commands.log 2>&1; }
flush() { run ours flush "$1" >>commands.log 2>&1; }

# field MOUNT|server FILTER: applies a filter of jq's to that proxy's status.
field() {
  local target=(--set "client.cache_dir=$1.cache")
  [[ $1 != server ]] || target=(--server)
  run ours status session.yaml "${target[@]}" --json | jq -c "$2"
}

# expect MOUNT|server CONDITION
expect() { [[ $(field "$1" "$2") == true ]] || fail "not true of $1: $2, in $(field "$1" 'del(.operations)')"; }

# describe FOLDER: all that two copies of a tree share.
describe() (
  cd "$1/"
  find . -mindepth 1 \( -type d -printf '%p %y %m\n' -o -printf '%p %y %m %s %n %l\n' \) | sort
  find . -type f -exec md5sum {} + | sort
)

same_tree() { [[ $(describe "$1" 2>&1) == "$(describe "$2" 2>&1)" ]]; }
expect_tree() { diff <(describe "$1") <(describe "$2") >&2 || fail "$2 differs from $1"; }

# Fills the origin, and makes a copy of it, "expected". "large" is 3 MiB that cannot be compressed.
plant() {
  local folder file
  mkdir -p expected/work
  head -c 3M /dev/urandom >expected/large
  for folder in expected/tree/{1..4}; do
    mkdir -p "$folder"
    for file in "$folder"/{1..12}; do echo "$file" >"$file"; done
  done
  for file in {one,two}-{appended,patched,shortened,renamed,replaced,removed}; do seq 30000 >"expected/work/$file"; done
  cp -a expected/. origin/
  sleep 0.1 # A file that has just changed is not cached.
}

# work FOLDER one|two: changes of each kind, to data and names.
work() (
  cd "$1/work"
  mkdir -m 777 "$2-first"
  echo appended >>"$2-appended"
  echo patched | dd of="$2-patched" bs=1 seek=70000 conv=notrunc,fsync status=none
  truncate -s 5 "$2-shortened"
  mkdir "$2-folder"
  seq 200000 >"$2-folder/created"
  chmod 600 "$2-folder/created"
  ln "$2-folder/created" "$2-linked"
  ln -s "$2-folder/created" "$2-symlink"
  mv "$2-renamed" "$2-folder/moved"
  echo saved >"$2-temporary"
  mv "$2-temporary" "$2-replaced"
  rm "$2-removed"
  sync "$2-appended" "$2-replaced"
)
