# shellcheck shell=bash
# rpc.mountd has one port for IPv4 and another for IPv6, and portmap tells only the first.
exportfs -o rw,sync,no_root_squash,no_subtree_check "[::1]:${export:?}"
echo hello >"$export/greeting"
new_session close-to-open "nfs://[::1]$export"
mount_nfs a
holds a/greeting hello
unmount a
