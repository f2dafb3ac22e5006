# shellcheck shell=bash
# client.via chooses the front where both are possible. An NFS mount can be read-only, and its users can flush it.

new_session delegation
chmod 777 "${export:?}"
sed -i 's/cache_dir:/via: fuse, write_back: data, flush_after: 1h, &/' a.yaml
mkdir a
tailorfs mount a.yaml a
mounted_as a fuse.tailorfs
unmount a
rmdir a

mount_nfs a
as_nobody() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }
as_nobody sh -c 'echo mine >a/file'
as_nobody tailorfs flush a
holds "$export/file" mine

mkdir b
tailorfs mount b.yaml b --read-only >said
grep -q 'File locks hold on this machine only.*--via fuse' said
tailorfs status b | grep '^locks .*--via fuse'
mounted_as b nfs
holds b/file mine
[[ $(LC_ALL=C touch b/new 2>&1 || true) == *"Read-only file system" ]]
as_nobody tailorfs list | grep -E "/b +nfs +ro +kernel, process"
unmount a
unmount b
