#!/usr/bin/env bash
# Starts knfsd, and runs scenarios against it. Only for the guest:
#   netem/guest test/kernel/run.sh build/tailorfs test/kernel/scenarios/locks.sh
# A scenario is a bash script that has steps.sh loaded, and fails with its first failing command.
set -euo pipefail

here=$(dirname "$(realpath "$0")")
if [[ ! -e /run/job/command ]]; then
  echo "run.sh: this formats /dev/vda, so it runs only under netem/guest" >&2
  exit 2
fi
PATH=$(dirname "$(realpath "$1")"):$PATH
shift

start_knfsd() {
  mkfs.ext4 -q /dev/vda
  mkdir -p /run/disk /run/rpcbind
  mount /dev/vda /run/disk
  mkdir /run/disk/export
  mount -t tmpfs state /var/lib/nfs
  mkdir /var/lib/nfs/v4recovery
  touch /var/lib/nfs/{etab,rmtab}
  mount -t nfsd nfsd /proc/fs/nfsd
  rpcbind
  exportfs -o rw,sync,secure,no_root_squash,no_subtree_check 127.0.0.1:/run/disk/export
  rpc.mountd --no-nfs-version 4
  rpc.nfsd --no-nfs-version 4 4
}

start_knfsd
status=0
for scenario; do
  name=$(basename "$scenario" .sh)
  export work=/run/disk/$name export=/run/disk/export/$name
  mkdir "$work" "$export"
  began=$SECONDS
  # The scenario's processes and mounts end with its namespaces.
  # shellcheck disable=SC2016
  if timeout --signal KILL 400 unshare --pid --fork --mount-proc --kill-child \
    bash -c 'source "$1"; source "$2"' "$name" "$here/steps.sh" "$(realpath "$scenario")" &>"$work/output"; then
    echo "passed $name ($((SECONDS - began)) s)"
  else
    echo "FAILED $name ($((SECONDS - began)) s)"
    (shopt -s nullglob && tail --verbose --lines 25 "$work/output" "$work"/*.log "$work"/*.cache/*.log)
    status=1
  fi
done
exit "$status"
