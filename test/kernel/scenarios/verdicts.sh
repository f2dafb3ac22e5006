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

crash server server
rm -r state
new_session close-to-open
mount_nfs b
crash server server
fails_with "out of reach" tailorfs flush b
start server server
unmount b
