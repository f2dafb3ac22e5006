# shellcheck shell=bash
# For a test script whose argument is the build folder. It runs the script again with its own network, mounts and
# process ids, in an empty folder in memory, so nothing is left behind however it ends.
set -euo pipefail

if (($$ != 1)); then
  exec unshare --net --mount --pid --fork --mount-proc --kill-child "$(realpath "$0")" "$(realpath "$1")"
fi
# shellcheck disable=SC2034 # For the tests.
build=$1 top=$(realpath "$(dirname "$0")/../..")

umask 022
ip link set lo up
mount -t tmpfs -o mode=755 sandbox /run
mkdir /run/{test,etc,etc-work}
mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/etc-work sandbox /etc
mknod -m 666 /run/fuse c 10 229
mount --bind /run/fuse /dev/fuse
cd /run/test
export HOME=/run/test LC_ALL=C PATH=/usr/sbin:/usr/bin
unset XDG_CACHE_HOME XDG_STATE_HOME

fail() {
  echo "FAILED: $*" >&2
  exit 1
}
trap 'fail "line $LINENO: $BASH_COMMAND"' ERR
set -o errtrace

# same EXPECTED ACTUAL
same() { [[ $1 == "$2" ]] || fail "line ${BASH_LINENO[0]}: expected '$1', got '$2'"; }

eventually() {
  local deadline=$((SECONDS + 30))
  until "$@"; do
    ((SECONDS < deadline)) || fail "line ${BASH_LINENO[0]}: never true: $*"
    sleep 0.02
  done
}

# Shows the files of a folder in /usr, as if they were installed there.
lay_over_usr() { mount -t overlay -o "lowerdir=$(realpath "$1"):/usr" sandbox /usr; }
