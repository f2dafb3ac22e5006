#!/usr/bin/env bash
# Runs a command with a tailorfs session mounted as its working directory:
#   sbatch job.sbatch work.yaml make -j4
#
#SBATCH --job-name=tailorfs
# Ends the command two minutes before the time limit, which leaves time to send its delayed writes.
#SBATCH --signal=B:TERM@120
set -euo pipefail

# Caches belong on the node's own disk, not in a shared home. They outlast the job: the next one finds them warm, and
# after a failure they may hold the only copy of some writes.
export XDG_CACHE_HOME=/var/tmp/cache-$UID
(umask 077 && mkdir -p "$XDG_CACHE_HOME")
if [[ ! -O $XDG_CACHE_HOME || -L $XDG_CACHE_HOME ]]; then
  echo "$XDG_CACHE_HOME is not a folder of yours" >&2
  exit 1
fi

# With exec, Slurm's signal reaches `tailorfs run`, which passes it on and then drains.
point=$XDG_CACHE_HOME/job-$SLURM_JOB_ID
exec tailorfs run "$1" "$point" -- env --chdir="$point" PWD="$point" "${@:2}"
