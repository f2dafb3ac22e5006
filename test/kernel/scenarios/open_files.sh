# shellcheck shell=bash
# A file that is unlinked or replaced while open stays readable, and locks neither hang nor fail to exclude.
new_session close-to-open
head -c 300000 /dev/urandom >content
cp content "${export:?}/unlinked"
echo old >"$export/replaced"
mount_nfs a

# Neither has been read yet, so the kernel has no copy to fall back on.
exec 3<a/unlinked 4<a/replaced
rm a/unlinked
echo new >a/new
mv a/new a/replaced
test ! -e a/unlinked
cmp content - <&3
same "$(cat <&4)" old
holds a/replaced new
exec 3<&- 4<&-
only_the_new_file_is_left() { same "$(ls -A "$export")" replaced; }
within 10 only_the_new_file_is_left

# The child must find its parent's fcntl lock in the way. The packed value is a struct flock for the whole file.
# shellcheck disable=SC2016
timeout 20 perl -MFcntl -e '
  my $lock = pack("s s x28", F_WRLCK, 0);
  open(my $file, "+<", "a/replaced") or die "open: $!";
  fcntl($file, F_SETLKW, $lock) or die "lock: $!";
  fork or exit(fcntl($file, F_SETLK, $lock) ? 1 : 0);
  wait;
  $? == 0 or die "two processes got the lock"'
timeout 20 flock a/replaced true
unmount a
