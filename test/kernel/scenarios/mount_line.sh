# shellcheck shell=bash
# The mount line that `tailorfs client` prints works as typed.
new_session close-to-open
echo hello >"${export:?}/greeting"
start client a
within 20 grep -q 'mount -t nfs' a.log
line=$(grep -o 'mount -t nfs.*' a.log)
point=${line##* }
mkdir -p "$point"
bash -c "$line"
holds "$point/greeting" hello
umount "$point"
