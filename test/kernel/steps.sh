# shellcheck shell=bash
# What scenarios are made of. Each starts in $work, an empty folder, and has $export, an empty folder that knfsd serves.
# A client is named by a letter, and its mount point is the folder of that name.
set -Eeuo pipefail
trap 'echo "${BASH_SOURCE[0]##*/}:$LINENO: failed: $BASH_COMMAND" >&2' ERR

top=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
cd "${work:?}"
export HOME=$work

# same ACTUAL EXPECTED
same() {
  [[ $1 == "$2" ]] && return
  echo "got '$1', not '$2'" >&2
  return 1
}

# within SECONDS COMMAND...: repeats the command until it succeeds. With 0 the first try must.
within() {
  local deadline=$((SECONDS + $1))
  until "${@:2}"; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

holds() { same "$(cat "$1")" "$2"; }

# A port that no earlier scenario has used, and that stays the same across restarts.
new_port() {
  echo >>/run/ports
  echo $((7000 + $(wc -l </run/ports)))
}

# new_session MODEL [ORIGIN]: writes server.yaml, a.yaml and b.yaml, and starts the server.
new_session() {
  local port end
  port=$(new_port)
  (umask 077 && head -c 48 /dev/urandom | base64 >key)
  for end in server a b; do
    cat >"$end.yaml" <<YAML
session: kernel
key_file: key
consistency: $1
polling: {interval: 1s}
server: {listen: "127.0.0.1:$port", export: "${2:-nfs://127.0.0.1${export:?}}", state_dir: state}
client: {server: "127.0.0.1:$port", listen: "127.0.0.1:$(new_port)", cache_dir: $end.cache}
YAML
  done
  start server server
}

# start server|client NAME: runs a proxy from NAME.yaml, and waits until it is ready.
start() {
  rm -f "$2.ready"
  # A copy of a scenario's open file would keep it open, and a proxy must never touch its own mount.
  tailorfs "$1" "$2.yaml" --ready-file "$2.ready" &>>"$2.log" 3>&- 4>&- &
  within 60 test -s "$2.ready"
}

# pid_of server|client NAME: the process that has the proxy's port.
pid_of() {
  local port
  port=$(sed -n "s/^$1:.*listen: \"127.0.0.1:\([0-9]*\).*/\1/p" "$2.yaml")
  ss -Hltnp "sport = $port" | grep -oP 'pid=\K[0-9]+'
}

# crash server|client NAME: kills the proxy, and the keeper that would start it again.
crash() {
  local pid parent
  pid=$(pid_of "$@")
  parent=$(awk '/^PPid/ { print $2 }' "/proc/$pid/status")
  if [[ $(cat "/proc/$parent/comm") == tailorfs ]]; then kill -9 "$parent"; fi
  kill -9 "$pid"
  within 20 test ! -e "/proc/$pid/exe"
}

mounted_as() { same "$(findmnt --noheadings --output FSTYPE --mountpoint "$work/$1")" "$2"; }

mount_nfs() {
  mkdir "$1"
  tailorfs mount "$1.yaml" "$1" --via nfs
  mounted_as "$1" nfs
}

unmount() {
  tailorfs umount "$1"
  mounted_as "$1" ""
}

# Real sources, and the kinds of file that they lack.
make_tree() {
  mkdir -p "$1/deep/er" "$1/empty folder"
  cp "$top"/common/*/s* "$1/deep/"
  head -c 2500001 /dev/urandom >"$1/deep/er/large"
  : >"$1/empty"
  echo 'echo ran' >"$1/naïve name"
  chmod 750 "$1/naïve name"
  echo private >"$1/read-only"
  chmod 400 "$1/read-only"
  chown 1234:5678 "$1/read-only"
  ln "$1/read-only" "$1/hard link"
  ln -s deep/er/large "$1/symlink"
}

# same_tree A B: content, types, modes, owners, link counts and files' times.
same_tree() {
  local format='%P %y %m %U:%G %n'
  diff -r --no-dereference "$1" "$2"
  diff <(find "$1" -type f -printf "$format %Ts\n" -o -printf "$format\n" | sort) \
    <(find "$2" -type f -printf "$format %Ts\n" -o -printf "$format\n" | sort)
}

# see_each_others_changes SECONDS: what is done through the mount a shows in b, and back, within that time.
see_each_others_changes() {
  # Each change is to something that the reader has just cached.
  test ! -e b/file
  echo one >a/file
  within "$1" test -e b/file
  holds b/file one

  echo two >a/file
  within "$1" holds b/file two
  holds a/file two
  echo more >>b/file
  within "$1" holds a/file $'two\nmore'

  # A program that opens the file all the while keeps the kernel's caches of it in use.
  local version reader
  until [[ $(cat b/file 2>/dev/null) == last ]]; do sleep 0.1; done &
  reader=$!
  for version in first second last; do
    echo "$version" >a/new
    mv a/new a/file
    within "$1" holds b/file "$version"
  done
  wait "$reader"
  same "$(ls b)" file

  rm b/file
  within "$1" test ! -e a/file
}
