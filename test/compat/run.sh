#!/usr/bin/env bash
# Usage: run.sh RELEASED OURS [SCENARIO...]
# Runs these scenarios, or all, on a directory and behind nfs-ganesha. RELEASED and OURS are folders with the program and
# the library, and RELEASED has the header too. It needs root.
set -euo pipefail

if (($# < 2)); then
  echo "Usage: $0 RELEASED OURS [SCENARIO...]" >&2
  exit 2
fi
here=$(dirname "$(realpath "$0")") released=$(realpath "$1") ours=$(realpath "$2")
shift 2
scenarios=("$@")
(($#)) || mapfile -t scenarios < <(basename -s .sh "$here"/scenarios/*.sh)
for scenario in "${scenarios[@]}"; do
  [[ -f $here/scenarios/$scenario.sh ]] || { echo "compat: there is no scenario '$scenario'" >&2 && exit 2; }
done

# nfs-ganesha needs a file system on a disk.
scratch=$(mktemp -d "${TMPDIR:-/var/tmp}/tailorfs-compat-XXXXXX")
clean_up() {
  local job
  for job in $(jobs -p); do
    # A sandbox has ended only when its first process has, for which unshare waits.
    kill -KILL "$(tr -d ' ' <"/proc/$job/task/$job/children")" || kill -KILL "$job" || true
    wait "$job" 2>/dev/null || true
  done
  rm -rf "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP

failures=0
for scenario in "${scenarios[@]}"; do
  for origin in directory ganesha; do
    mkdir "$scratch/run"
    # Every process and mount ends with these namespaces.
    env -C "$scratch/run" released="$released" ours="$ours" origin="$origin" \
      unshare --net --mount --pid --fork --mount-proc --kill-child bash "$here/scenarios/$scenario.sh" &
    wait $! || failures=$((failures + 1))
    rm -rf "$scratch/run"
  done
done
if ((failures > 0)); then
  echo "compat: $failures of $((2 * ${#scenarios[@]})) runs failed" >&2
  exit 1
fi
echo "compat: all is compatible with ${released##*/}"
