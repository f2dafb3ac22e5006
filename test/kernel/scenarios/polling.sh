# shellcheck shell=bash
# Under polling, one mount sees another's changes within the interval, with some room for a slow guest. The kernel's
# default options would hide a new name for 30 s.
new_session polling
mount_nfs a
mount_nfs b
see_each_others_changes 8
unmount a
unmount b
