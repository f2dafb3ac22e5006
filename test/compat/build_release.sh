#!/usr/bin/env bash
# Usage: build_release.sh COMMIT FOLDER
# Leaves that commit's program, library and header in FOLDER, unless they are there already.
set -euo pipefail

if (($# != 2)); then
  echo "Usage: $0 COMMIT FOLDER" >&2
  exit 2
fi
commit=$1 folder=$(realpath -m "$2") top=$(realpath "$(dirname "$0")/../..")

stop() {
  echo "compat: $*" >&2
  exit 1
}

[[ ! -e $folder/tailorfs.h ]] || exit 0
shallow=$(git -C "$top" rev-parse --is-shallow-repository) ||
  stop "the release ${commit:0:7} is built from the history, so run this in a git clone"
if ! git -C "$top" cat-file -e "$commit^{commit}" 2>/dev/null; then
  [[ $shallow == false ]] || stop "this clone is shallow, and lacks the release ${commit:0:7}; run 'git fetch --unshallow'"
  stop "this clone's history lacks the release ${commit:0:7}; fetch it from the project's repository"
fi

# A build that was interrupted goes on where it stopped.
echo "compat: building the release ${commit:0:7} in $folder, which takes some minutes, once" >&2
mkdir -p "$folder/source"
git -C "$top" archive "$commit" | tar -xC "$folder/source"
# A later compiler may warn of more than the release knew.
cmake -S "$folder/source" -B "$folder/objects" -G Ninja -DCMAKE_BUILD_TYPE=None -DCMAKE_CXX_FLAGS=-w \
  --log-level=ERROR >/dev/null
cmake --build "$folder/objects" --parallel "$(nproc)" --target tailorfs libtailorfs >&2
cp -a "$folder"/objects/{tailorfs,libtailorfs.so*} "$folder"
cp "$folder/source/sessions/library/tailorfs.h" "$folder"
rm -rf "$folder/source" "$folder/objects"
