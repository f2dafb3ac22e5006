#pragma once

#include <list>
#include <map>
#include <memory>

#include "rpc/locks/lock_table.h"

namespace tailorfs {

// Which owners wait for which, across files. It must outlive its edges.
class WaitGraph {
 public:
  // The edge stands for as long as the result lives.
  [[nodiscard]] std::shared_ptr<void> add(LockOwner waiter, LockOwner holder);
  bool leads(LockOwner from, LockOwner to) const;

 private:
  std::multimap<LockOwner, LockOwner> edges_;
};

// One file's locks, and the requests for more in the order of their coming. It does no I/O. The server has one for each
// file, and so has a client, which judges by itself while it has the right.
//
// As on Linux, a request that conflicts with no lock passes those that wait.
struct LockQueue {
  struct Entry : LockRequest {
    // From its grant until it has been moved to `held`, it excludes others as a lock does.
    bool holds() const { return verdict.outcome == LockVerdict::Outcome::granted && ask != LockAsk::test; }

    LockVerdict verdict;
    std::shared_ptr<void> edge;
  };

  std::optional<Lock> obstacle_to(const Lock& wanted) const;
  // After any change, call this, and then `judge` each request that has no final verdict, in order.
  void forget_waits();
  // The caller keeps the verdict, or holds it back.
  LockVerdict judge(Entry& request, WaitGraph& waits) const;

  LockTable held;
  std::list<Entry> requests;
  LockSharing sharing = LockSharing::usual;
};

}  // namespace tailorfs
