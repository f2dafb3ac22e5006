#include "rpc/fs/waits.h"

#include <fmt/format.h>

namespace tailorfs {

std::string WaitingCall::name() const {
  if (caller) return fmt::format("{} of client {:016x}", operation, static_cast<uint64_t>(*caller));
  return path ? operation + " of " + *path : fmt::format("{} of user {}", operation, uid);
}

}  // namespace tailorfs
