#pragma once

#include <span>
#include <vector>

#include "rpc/locks/lock.h"

namespace tailorfs {

bool conflicts(const Lock& one, const Lock& other, LockSharing sharing);

// The locks on one file, with POSIX's rules for splitting, merging and converting them. It does no I/O.
//
// They are in Linux's order, so that F_GETLK names the same one: by when their owner came, and then by their start.
class LockTable {
 public:
  const std::vector<Lock>& locks() const { return locks_; }
  bool empty() const { return locks_.empty(); }

  std::optional<Lock> obstacle_to(const Lock& wanted, LockSharing sharing = LockSharing::usual) const;
  // Whether the owner has the whole range in that mode or a stronger one, so that `set` takes nothing from anybody.
  bool covers(const Lock& wanted) const;
  // Whether `set` would cut a lock in two.
  bool would_split(const Lock& lock) const;
  // Gives the owner that mode for the range, whoever else has it. Says whether any byte has become weaker.
  bool set(const Lock& lock);
  // For the server, to which a client reports all its locks at once. They may overlap.
  void replace(ClientId client, std::span<const Lock> locks);
  void clear() { locks_.clear(); }

 private:
  std::vector<Lock> locks_;
};

}  // namespace tailorfs
