#include "rpc/locks/lock_queue.h"

#include <set>

namespace tailorfs {

std::shared_ptr<void> WaitGraph::add(LockOwner waiter, LockOwner holder) {
  return {nullptr, [this, edge = edges_.emplace(waiter, holder)](void* /*nothing*/) { edges_.erase(edge); }};
}

bool WaitGraph::leads(LockOwner from, LockOwner to) const {
  std::set reached{from};
  for (std::vector open{from}; !open.empty() && !reached.contains(to);) {
    auto [edge, end] = edges_.equal_range(open.back());
    for (open.pop_back(); edge != end; ++edge) {
      if (reached.insert(edge->second).second) open.push_back(edge->second);
    }
  }
  return reached.contains(to);
}

std::optional<Lock> LockQueue::obstacle_to(const Lock& wanted) const {
  if (const std::optional<Lock> lock = held.obstacle_to(wanted, sharing)) return lock;
  for (const Entry& request : requests) {
    if (request.holds() && conflicts(request.lock, wanted, sharing)) return request.lock;
  }
  return std::nullopt;
}

void LockQueue::forget_waits() {
  for (Entry& request : requests) request.edge.reset();
}

LockVerdict LockQueue::judge(Entry& request, WaitGraph& waits) const {
  using Outcome = LockVerdict::Outcome;
  const std::optional<Lock> obstacle = obstacle_to(request.lock);
  if (!obstacle) return {Outcome::granted};
  if (request.ask != LockAsk::wait) return {Outcome::refused, obstacle};
  // An open is no thread, so the waits of `flock` prove no deadlock.
  if (request.lock.family == LockFamily::fcntl && obstacle->family == LockFamily::fcntl) {
    if (waits.leads(obstacle->owner, request.lock.owner)) return {Outcome::deadlock, obstacle};
    request.edge = waits.add(request.lock.owner, obstacle->owner);
  }
  return {Outcome::waiting, obstacle};
}

}  // namespace tailorfs
