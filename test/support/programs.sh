#!/usr/bin/env bash
# Real programs, for a mount of either front. Run it in a folder whose `tree` is a git repository.
#   programs.sh work MOUNT    clones, packs, unpacks, copies and builds in there
#   programs.sh check FOLDER  says whether all of that is whole and up to date there
set -Eeuo pipefail
trap 'echo "programs.sh:$LINENO: failed: $BASH_COMMAND" >&2' ERR

work() {
  git clone -q --template= --no-local tree "$1/clone"
  git -C "$1/clone" gc -q --prune=now
  mkdir "$1/unpacked" "$1/built"
  tar -C tree -c --exclude .git . | tar -C "$1/unpacked" -x
  rsync -a --exclude .git tree/ "$1/synced"
  cat >"$1/built/Makefile" <<'TEXT'
all: $(foreach part,1 2 3 4 5 6,parts/$(part))
	cat $^ >$@
parts/%: Makefile | parts
	echo $* >$@.new && mv $@.new $@
parts:
	mkdir $@
TEXT
  make -s -j 4 -C "$1/built"
}

check() {
  local copy
  git -C "$1/clone" fsck --strict --no-progress
  [[ -z $(git -C "$1/clone" --no-optional-locks status --porcelain) ]]
  for copy in unpacked synced; do
    rsync -acn --omit-link-times --itemize-changes --delete --exclude .git tree/ "$1/$copy" | diff /dev/null -
  done
  seq 6 | cmp - "$1/built/all"
  make -s --question -C "$1/built"
}

"$@"
