#include <fmt/core.h>

#include <cerrno>

#include "sessions/background_client.h"
#include "sessions/client_finder.h"
#include "sessions/commands/commands.h"
#include "sessions/control.h"
#include "sessions/mounting.h"

namespace tailorfs::commands {
namespace {

Result<ControlConnection> connect_to_client(const Mount& mount) {
  const Result<std::string> cache_dir = find_client(mount);
  if (!cache_dir) return cache_dir.error();
  return ControlConnection::open(*cache_dir);
}

Result<void> release(ControlConnection& client, const Mount& mount) {
  const Result<std::string> drained = client.ask(kReleaseRequest, Duration::zero());
  if (!drained && drained.error().code == ENOSYS) {
    fmt::print("Unmounted {}. Its client was started by `tailorfs client`, and runs on.\n", mount.point);
    return {};
  }
  client.wait_for_exit();
  if (drained) return {};
  return Error{EIO, fmt::format("{} is unmounted, but writes may be lost: {}", mount.point, drained.error().message)};
}

}  // namespace

Result<void> umount(const std::string& folder) {
  const MountTable mounts = MountTable::read();
  const std::string point = mounts.resolve(folder);
  const std::optional<Mount> mount = mounts.find(point);
  if (!mount) return Error{EINVAL, fmt::format("{} is not a tailorfs mount", point)};
  if (mount->point != point)
    return Error{EINVAL, fmt::format("{} is inside the mount {}; name that", point, mount->point)};

  // Connect first: a client that loses its FUSE mount exits, and we need its last word.
  Result<ControlConnection> client = connect_to_client(*mount);
  if (!client && client.error().code != ESRCH) return client.error();
  if (auto removed = unmount(*mount, Unmount::unless_busy); !removed) return removed;

  if (!client) {
    fmt::print("Unmounted {}. Its client was not running.\n", point);
    return {};
  }
  if (const auto sibling = mounts.sibling_of(*mount)) {
    fmt::print("Unmounted {}. Its client runs on, for {}.\n", point, sibling->point);
    return {};
  }
  return release(*client, *mount);
}

}  // namespace tailorfs::commands
