#include "sessions/mount/mount_users.h"

#include <fcntl.h>

#include "common/base/unique_fd.h"
#include "proxy-server/origin/actor.h"
#include "sessions/os/paths.h"

namespace tailorfs {

bool can_reach_mount(const Credential& user, const std::function<bool(const Mount&)>& wanted) {
  const MountTable mounts = MountTable::read();
  const Actor actor(user);
  if (!actor.accepted() || actor.uid() != user.uid) return false;
  return std::ranges::any_of(mounts.all(), [&wanted](const Mount& mount) {
    // The dot takes the right to search the parent. The mount itself would wait out an outage.
    return wanted(mount) && UniqueFd(open((parent_folder(mount.point) + "/.").c_str(), O_PATH | O_CLOEXEC));
  });
}

}  // namespace tailorfs
