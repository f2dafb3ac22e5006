#include "rpc/locks/lock_status.h"

namespace tailorfs {

void LockStatus::add(const std::string& path, const LockQueue& queue) {
  const auto add_holder = [&](const Lock& lock) {
    if (held++ < kMostListed) holders.push_back({path, lock});
  };
  for (const Lock& lock : queue.held.locks()) add_holder(lock);
  for (const LockQueue::Entry& request : queue.requests) {
    if (request.holds()) add_holder(request.lock);
    if (!request.verdict.is_final() && waiting++ < kMostListed)
      waiters.push_back({path, request.lock, request.verdict.obstacle});
  }
}

void LockStatus::add_right(const std::string& path, ClientId client) {
  if (cached++ < kMostListed) rights.push_back({path, client});
}

}  // namespace tailorfs
