#!/usr/bin/env bash
# Builds the Debian package, and uses each part of it as its users do.
# shellcheck source=sandbox.sh
source "$(dirname "$0")/sandbox.sh"

cpack --config "$build/CPackConfig.cmake" -B /run/test >/dev/null
dpkg-deb --raw-extract tailorfs_*.deb package
lay_over_usr package/usr

echo "The package names what it needs, and its files are root's and open to all."
for needed in fuse3 libssl liblmdb; do dpkg-deb --field tailorfs_*.deb Depends | grep -q "$needed"; done
grep -rq ldconfig package/DEBIAN
same "" "$(dpkg-deb --contents tailorfs_*.deb | sed -E '/^(-rw-r--r--|[-d]rwxr-xr-x|lrwxrwxrwx) root.root /d')"
diff -r "$top/sessions/profiles" /usr/share/tailorfs/profiles

echo "The man pages and the completion know every command and option."
# shellcheck source=../../sessions/packaging/completion.sh
source /usr/share/bash-completion/completions/tailorfs
completions() {
  COMP_WORDS=(tailorfs "$@")
  COMP_CWORD=$#
  _tailorfs tailorfs "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}" || true
  echo "${COMPREPLY[*]}"
}
for page in man1/tailorfs.1 man5/tailorfs.yaml.5 man8/mount.tailorfs.8; do
  same "" "$(zcat "/usr/share/man/$page.gz" | groff -man -ww -Tascii -P-cbou -rLL=900n 2>&1 >"${page#*/}")"
done
same "mount" "$(completions mou)"
same "auto fuse nfs" "$(completions mount work.yaml --via '')"
same "" "$(completions run work.yaml here -- make --)"
for command in $(completions ''); do
  sed -n "/^   $command\$/,/^   [a-z]/p" tailorfs.1 >section
  grep -q "tailorfs $command" section
  for option in $(tailorfs "$command" --help | sed -n 's/^  \(--[a-z-]*\).*/\1/p'); do
    grep -qE -e "^ +$option( |\$)" section || fail "the man page lacks $command $option"
    [[ " $(completions "$command" --) " == *" $option "* ]] || fail "the completion lacks $command $option"
  done
done
grep -qE '^ +client.cache_size \(10GiB\)$' tailorfs.yaml.5

echo "The units' commands report that they are ready, once they are."
mkdir export /etc/tailorfs
tailorfs init /etc/tailorfs/work.yaml --export "$PWD/export" --server 127.0.0.1:7049 >/dev/null
for role in server client; do
  socat -u "UNIX-RECV:$role.socket" "CREATE:$role.said" &
  eventually test -S "$role.socket"
  read -ra command < <(sed -n 's/%i/work/; s/^ExecStart=//p' "/usr/lib/systemd/system/tailorfs-$role@.service")
  NOTIFY_SOCKET=$PWD/$role.socket "${command[@]}" >/dev/null &
  eventually grep -sqx READY=1 "$role.said"
  tailorfs check /etc/tailorfs/work.yaml >/dev/null
done
kill $!
wait $!

echo "The library exports its header's functions and nothing else, and the example builds both ways and runs."
same "$(grep -oP '^\w.* \Ktailorfs_\w+(?=\()' /usr/include/tailorfs.h | sort)" \
  "$(nm --dynamic --defined-only "$(pkg-config --variable=libdir tailorfs)/libtailorfs.so" |
    awk '$2 != "A" { sub(/@.*/, "", $3); print $3 }' | sort)"
cp /usr/share/doc/tailorfs/examples/example.c .
read -ra flags < <(pkg-config --cflags --libs tailorfs)
cc -std=c99 -pedantic -Wall -Wextra -Werror example.c "${flags[@]}" -o by-pkg-config
cat >CMakeLists.txt <<'TEXT'
cmake_minimum_required(VERSION 3.25)
project(example C)
find_package(tailorfs 0.1 REQUIRED)
add_executable(by-cmake example.c)
target_link_libraries(by-cmake tailorfs::tailorfs)
TEXT
cmake -B example -G Ninja >/dev/null
cmake --build example >/dev/null
same "one" "$(./by-pkg-config /etc/tailorfs/work.yaml notes one)"
same $'one\ntwo' "$(example/by-cmake /etc/tailorfs/work.yaml notes two client.cache_size=0)"

echo "A line of fstab mounts, and a plain umount drains."
mkdir point
# mount drops HOME, so the default cache would be in root's real home.
options=_netdev,nofail,noatime,client.write_back=data,client.cache_dir=$PWD/cache
echo "/etc/tailorfs/work.yaml $PWD/point tailorfs $options 0 0" >/etc/fstab
mount -a
mount -a
same 1 "$(grep -c " $PWD/point " /proc/mounts)"
echo delayed >point/file
same "" "$(cat export/file)"
umount point
same delayed "$(cat export/file)"
mount -t tailorfs -o "ro,$options" /etc/tailorfs/work.yaml point
same delayed "$(cat point/file)"
[[ $(touch point/new 2>&1 || true) == *"Read-only file system" ]]
setpriv --reuid nobody --regid nogroup --clear-groups tailorfs flush point
umount point
status=0
mount -t tailorfs -o noexec /etc/tailorfs/work.yaml point 2>refusal || status=$?
same 1 "$status"
grep -q "no option 'noexec'" refusal

echo "The Slurm example runs its command in the session."
mount -t tmpfs node /var/tmp
# shellcheck disable=SC2016 # For make.
printf 'all:\n\techo built >$(PWD)/out\n' >export/Makefile
SLURM_JOB_ID=1 bash /usr/share/doc/tailorfs/examples/job.sbatch /etc/tailorfs/work.yaml make -s
same built "$(cat export/out)"
