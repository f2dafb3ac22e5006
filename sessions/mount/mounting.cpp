#include "sessions/mount/mounting.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>

#include "common/base/unique_fd.h"
#include "sessions/os/process.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

std::string_view cache_options(Model model) {
  switch (model) {
    // An open always asks us, except about a name that the kernel remembers as missing.
    case Model::close_to_open: return "lookupcache=positive,actimeo=3";
    // Each open and stat of a path asks us, and an open file is left with its version for as long as may be.
    case Model::whole_file: return "lookupcache=none,actimeo=600";
    case Model::polling:
    case Model::delegation: break;
  }
  return "actimeo=0";
}

Error busy(const Mount& mount) {
  return {EBUSY,
          fmt::format(
              "{} is busy, and stays mounted; close its files and leave its folders (`fuser -vm {}` lists the users)",
              mount.point, shell_word(mount.point))};
}

// The set-uid helper through which a user unmounts their own FUSE mounts.
Result<void> run_fusermount(const Mount& mount, Unmount how) {
  Result<PipeEnds> pipe = PipeEnds::open();
  if (!pipe) return pipe.error();
  auto& [output, input] = *pipe;

  const std::array<const char*, 5> arguments{"fusermount3", how == Unmount::detach ? "-uz" : "-u", "--",
                                             mount.point.c_str()};
  const std::array<const char*, 2> environment{"LC_ALL=C"};
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, input.get(), STDERR_FILENO);
  pid_t helper = 0;
  const int failure = posix_spawnp(&helper, arguments[0], &actions, nullptr, const_cast<char**>(arguments.data()),
                                   const_cast<char**>(environment.data()));
  posix_spawn_file_actions_destroy(&actions);
  if (failure != 0) return system_error("cannot run fusermount3, from the package fuse3", failure);

  input = UniqueFd();
  const Result<std::string> said = read_to_end(output.get(), 64 * KiB);
  int status = 0;
  if (waitpid(helper, &status, 0) == helper && status == 0) return {};
  const std::string_view complaint = said ? trim(*said) : "fusermount3 failed";
  if (complaint.ends_with("busy")) return busy(mount);
  return Error{EPERM, fmt::format("cannot unmount {}: {}", mount.point, complaint)};
}

}  // namespace

Address reachable(Address bound) {
  if (bound.host == "0.0.0.0") bound.host = "127.0.0.1";
  if (bound.host == "::") bound.host = "::1";
  return bound;
}

std::string NfsMount::source() const {
  const std::string text = address.to_string();
  return fmt::format("{}:/{}", text.substr(0, text.rfind(':')), session);
}

std::string NfsMount::options() const {
  const std::string_view transport = address.host.find(':') == std::string::npos ? "tcp" : "tcp6";
  return fmt::format("vers=3,proto={0},port={1},mountport={1},mountproto={0},nolock,noacl,hard,{2}{3}", transport,
                     address.port, cache_options(model), read_only ? ",ro" : "");
}

bool can_mount_nfs() {
  // This loads the module if there is one. Where the call is missing or filtered, only mounting can tell.
  constexpr int kCloseOnExec = 1;  // glibc has neither the call nor its flag before 2.36.
  const UniqueFd context(static_cast<int>(syscall(SYS_fsopen, "nfs", kCloseOnExec)));
  return context || (errno == ENOSYS && geteuid() == 0);
}

Result<void> mount_nfs(const NfsMount& nfs, const std::string& mount_point) {
  const std::string options = fmt::format("{},addr={}", nfs.options(), nfs.address.host);
  // The origin's owner need not be this machine's root, so its set-uid programs and devices get no power here.
  if (mount(nfs.source().c_str(), mount_point.c_str(), "nfs", MS_NOSUID | MS_NODEV, options.c_str()) == 0) return {};
  const int failure = errno == EPROTONOSUPPORT ? ENODEV : errno;
  Error error = system_error("the kernel cannot mount NFS on " + mount_point, failure);
  error.message += "; try --via fuse";
  return error;
}

Result<void> unmount(const Mount& mount, Unmount how) {
  if (umount2(mount.point.c_str(), UMOUNT_NOFOLLOW | (how == Unmount::detach ? MNT_DETACH : 0)) == 0) return {};
  const int failure = errno;
  if (failure == EBUSY) return busy(mount);
  if (failure != EPERM) return system_error("cannot unmount " + mount.point, failure);
  if (mount.is_our_fuse()) return run_fusermount(mount, how);
  return Error{EPERM, fmt::format("{} is an NFS mount, which only root can unmount", mount.point)};
}

}  // namespace tailorfs
