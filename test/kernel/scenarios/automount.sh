# shellcheck shell=bash
# An automounter mounts at the first use, drains when the mount expires, and mounts again. As with systemd's, the
# kernel holds back every process at the mount point meanwhile, except those in the automounter's process group.
new_session delegation
mkdir -p bin sbin /sbin/fs.d
ln -s "$(command -v tailorfs)" bin/
cp "${top:?}"/sessions/packaging/{mount,umount.fuse}.tailorfs sbin/
mount -t tmpfs helpers /sbin/fs.d
ln -s "$PWD"/sbin/* /sbin/fs.d/

echo "/- $PWD/map" >master
echo "$PWD/a -fstype=tailorfs,client.write_back=data,client.flush_after=1h :$PWD/a.yaml" >map
setsid automount --foreground --dont-check-daemon --verbose "$PWD/master" &>automount.log &
automounter=$!
types_at_a() { [[ $(awk -v point="$PWD/a" '$2 == point { print $3 }' /proc/mounts | xargs) == "$1" ]]; }
within 90 types_at_a autofs

for round in first second; do
  echo "$round" | timeout --signal KILL 150 dd of=a/file status=none
  types_at_a "autofs fuse.tailorfs"
  kill -USR1 "$automounter"
  within 90 types_at_a autofs
  within 90 grep -qx "$round" "${export:?}/file"
  within 90 flock --nonblock a.cache/lock true
  types_at_a autofs
done
