#!/usr/bin/env bash
# Call it as `./dev fuzz`. Usage: run.sh FUZZER [--seconds N] [--keep] [TARGET...]
set -euo pipefail

here=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
fuzzer=$1
work=$(dirname "$fuzzer")/runs
seconds=600
keep=false
targets=()
while shift && (($#)); do
  case $1 in
    --seconds) shift && seconds=${1:?needs a number} ;;
    --keep) keep=true ;;
    *)
      [[ -f $here/corpus/$1 ]] || {
        echo "fuzz: there is no target '$1'; test/fuzz/corpus has a file for each" >&2
        exit 2
      }
      targets+=("$1")
      ;;
  esac
done
((${#targets[@]})) || mapfile -t targets < <(ls "$here/corpus")

unpack() {
  local line count=0
  mkdir -p "$work/$1/inputs"
  while read -r line; do
    count=$((count + 1))
    base64 -d <<<"$line" >"$work/$1/inputs/kept-$count"
  done < <(grep -hsv '^#' "$here/corpus/$1" "$here/findings/$1")
}

# Keeps the shortest inputs that reach every branch that any has reached.
minimise() {
  local input least=$work/$1/least
  rm -rf "$least" && mkdir "$least"
  TAILORFS_FUZZ_TARGET=$1 "$fuzzer" -set_cover_merge=1 -use_counters=0 "$least" "$work/$1/inputs" 2>"$least.log"
  for input in "$least"/*; do base64 -w 0 "$input" && echo; done | LC_ALL=C sort >"$here/corpus/$1"
}

export ASAN_OPTIONS=handle_sigill=1:quarantine_size_mb=32:malloc_context_size=0
declare -A runs
for target in "${targets[@]}"; do unpack "$target"; done
for target in "${targets[@]}"; do
  TAILORFS_FUZZ_TARGET=$target "$fuzzer" -max_total_time="$seconds" -max_len=2048 -timeout=60 -rss_limit_mb=1024 \
    -malloc_limit_mb=64 -print_final_stats=1 -artifact_prefix="$work/$target/" "$work/$target/inputs" \
    2>"$work/$target/log" &
  runs[$target]=$!
done

status=0
for target in "${targets[@]}"; do
  if wait "${runs[$target]}"; then
    awk -v name="$target" '$2 == "DONE" { print name ": " substr($1, 2) " runs, " $4 " branches, no fault" }' "$work/$target/log"
    ! $keep || minimise "$target"
  else
    echo "$target: FAILED; see $work/$target/log, and add its input in Base64 to test/fuzz/findings/$target"
    status=1
  fi
done
exit "$status"
