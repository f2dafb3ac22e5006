# shellcheck shell=bash
# Delayed writes to a file that is held open outlive kill -9 of each proxy, and flush and umount bring them to knfsd.
new_session delegation
sed -i 's/cache_dir:/write_back: data, flush_after: 1h, &/' a.yaml
mount_nfs a
exec 3>a/held

append() {
  head -c 100000 /dev/urandom >piece
  cat piece >>expected
  dd if=piece bs=100000 conv=fsync status=none >&3
}
append
test ! -s "${export:?}/held"

crash client a
tailorfs mount a.yaml a
append
crash server server
start server server
append
tailorfs flush a
cmp expected "$export/held"

# This is only in the kernel's cache, since its writer neither closes nor syncs the file.
perl -e 'open(my $file, ">>", "a/open") or die; syswrite($file, "unsynced"); open(my $sign, ">", "written"); sleep' 3>&- &
writer=$!
within 20 test -e written
tailorfs flush a.yaml
holds "$export/open" unsynced
kill "$writer"
wait "$writer" || true

append
exec 3>&-
unmount a
cmp expected "$export/held"
