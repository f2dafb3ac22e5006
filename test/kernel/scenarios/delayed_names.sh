# shellcheck shell=bash
# Real programs work with delayed names, and their work outlives kill -9 of the client.
new_session delegation
sed -i 's/cache_dir:/write_back: all, flush_after: 1h, &/' a.yaml
mount_nfs a
make_tree tree
git init -q --template= tree
git -C tree add deep/s* empty symlink
git -C tree -c user.name=Test -c user.email=test@example.org commit -qm 'Add a tree'

"${top:?}/test/support/programs.sh" work a
echo delayed >a/built/last
test ! -e "${export:?}/built/last"
crash client a
tailorfs mount a.yaml a
tailorfs flush a
holds "$export/built/last" delayed
"$top/test/support/programs.sh" check "$export"
make -s --question -C a/built

rm -r a/*
unmount a
same "$(ls -A "$export")" ""
