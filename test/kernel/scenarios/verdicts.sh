# shellcheck shell=bash
# On an NFS mount, umount tells of a write whose error a shell has ignored, and flush gives up in an outage.

# fails_with TEXT COMMAND...
fails_with() {
  local status=0
  timeout -s KILL 60 "${@:2}" 2>errors || status=$?
  same "$status" 1
  grep -q "$1" errors
}

new_session delegation
sed -i 's/cache_dir:/write_back: data, flush_after: 1h, &/' a.yaml
echo base >"${export:?}/report"
mount_nfs a
echo mine >>a/report
echo "the origin's" >"$export/report"
fails_with conflict tailorfs flush a
rm a.cache/conflicts/*
echo refused >>a/report
fails_with "a write to /report" tailorfs umount a
tailorfs flush a.yaml

mount_nfs b
# Its data stays in the kernel, since the writer neither closes nor syncs the file.
perl -e 'open(my $file, ">", "b/open") or die; syswrite($file, "unsynced"); open(my $sign, ">", "written"); sleep' &
writer=$!
within 20 test -e written
ls b >/dev/null  # So that the flush gets as far as that data, where no signal can reach it.
crash server server
tailorfs flush b 2>errors &
flushing=$!
within 60 test ! -e "/proc/$flushing"
grep -q "out of reach" errors
start server server
tailorfs flush b
holds "$export/open" unsynced
kill "$writer"
wait "$writer" || true
unmount b
