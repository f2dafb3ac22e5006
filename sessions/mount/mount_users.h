#pragma once

#include <functional>

#include "rpc/fs/types.h"
#include "sessions/os/mount_table.h"

namespace tailorfs {

// Whether the folders on the way let `user` get to one of the mounts that are `wanted`. It needs root, and may block.
bool can_reach_mount(const Credential& user, const std::function<bool(const Mount&)>& wanted);

}  // namespace tailorfs
