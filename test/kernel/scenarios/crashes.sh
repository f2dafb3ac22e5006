# shellcheck shell=bash
# kill -9 of either proxy, or a wiped cache, needs no remount, even for a file that is held open.
new_session polling
mount_nfs a
mkdir a/folder
exec 3>a/folder/held

# Writes to the open file, calls fsync on it, and looks at the export.
write_on() {
  head -c 100000 /dev/urandom >piece
  cat piece >>expected
  dd if=piece bs=100000 conv=fsync status=none >&3
  cmp expected "${export:?}/folder/held"
}
write_on

crash server server
start server server
write_on

crash client a
start client a
write_on

crash client a
rm -r a.cache
start client a
write_on

# A write that begins during an outage waits, and then succeeds.
crash server server
write_on &
writer=$!
start server server
wait "$writer"

exec 3>&-
echo 3 >/proc/sys/vm/drop_caches
cmp expected a/folder/held
same "$(ls a/folder)" held
unmount a
