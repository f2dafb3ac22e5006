# shellcheck shell=bash
# Under whole-file, the Linux client's COMMIT is a close, and a file that is held open keeps its version.
new_session whole-file
mount_nfs a
mount_nfs b
see_each_others_changes 0

head -c 1500000 /dev/urandom >first
head -c 1500000 /dev/urandom >second
cp first a/large
exec 3<b/large
dd bs=4096 count=1 status=none <&3 >seen
dd if=second of=a/large conv=notrunc status=none
cmp second "${export:?}/large"
cat <&3 >>seen
exec 3<&-
cmp first seen
cmp second b/large
unmount a
unmount b
