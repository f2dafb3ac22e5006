# shellcheck shell=bash
# A background client that dies comes back by itself; without its keeper, umount still finds its journal.
new_session delegation
sed -i 's/cache_dir:/write_back: data, flush_after: 1h, offline: read, &/' a.yaml
mount_nfs a
exec 3>a/held
echo before | dd conv=fsync status=none >&3

kill -9 "$(pid_of client a)"
echo after | dd conv=fsync status=none >&3
exec 3>&-
holds a/held $'before\nafter'
tailorfs mount a.yaml a

tailorfs flush a
echo delayed >a/late
crash client a
if tailorfs umount a 2>message; then false; fi
grep -F "the journal in $PWD/a.cache" message
mounted_as a ""

# A job's mount is an NFS mount too, and nothing is left of it.
tailorfs run a.yaml job --via nfs -- sh -c 'cat job/held job/late >job/both'
holds "${export:?}/both" $'before\nafter\ndelayed'
test ! -e job
if pgrep -f '^tailorfs run'; then false; fi

# It mounts without the server, and serves what it has.
crash server server
tailorfs mount a.yaml a --via nfs
holds a/both $'before\nafter\ndelayed'
unmount a
