# shellcheck shell=bash
# Under delegation, an open on one mount never reads stale data, whether the writer delays its writes (a) or not (b).
new_session delegation
sed -i 's/cache_dir:/write_back: data, flush_after: 1h, &/' a.yaml
mount_nfs a
mount_nfs b
see_each_others_changes 0

# The size stays, and each reader has the last content in its kernel's cache.
for round in {1..3}; do
  echo "a $round" >a/turns
  same "$(<b/turns)" "a $round"
  echo "b $round" 1<>b/turns
  same "$(<a/turns)" "b $round"
done
unmount a
unmount b
