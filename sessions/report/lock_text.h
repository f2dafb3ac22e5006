#pragma once

#include <string>

#include "proxy-client/api/client_status.h"

namespace tailorfs {

// What follows "locks": that they stay local, why, and the remedy.
std::string_view describe_local_locks(LocalLocks why);
// The rows of `status` on holders and waiters.
std::string describe_locks(const LockStatus& locks);
// For the server, which cannot see the holders of these files.
std::string describe_rights(const LockStatus& locks);

}  // namespace tailorfs
