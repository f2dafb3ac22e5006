# shellcheck shell=bash
# cp -a, diff -r, tar, git clone and rm -r work, and the export matches.
new_session polling
mount_nfs a
make_tree tree

cp -a tree a/copy
same_tree tree a/copy
same_tree tree "${export:?}/copy"

mkdir a/unpacked
tar -C a/copy -c . | tar -C a/unpacked -x
same_tree tree "$export/unpacked"

git init -q --template= tree
git -C tree add deep empty symlink
git -C tree -c user.name=Test -c user.email=test@example.org commit -qm 'Add a tree'
git clone -q --template= tree a/clone
same "$(git -C a/clone status --porcelain)" ""
git -C "$export/clone" fsck --strict
diff -r tree/deep "$export/clone/deep"

rm -r a/copy a/unpacked a/clone
same "$(ls -A a)" ""
same "$(ls -A "$export")" ""
unmount a
