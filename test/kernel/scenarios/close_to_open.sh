# shellcheck shell=bash
# Under close-to-open, an open on one mount sees at once what was closed on another.
new_session close-to-open
mount_nfs a
mount_nfs b
see_each_others_changes 0
unmount a
unmount b
