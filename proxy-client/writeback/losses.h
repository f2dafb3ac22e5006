#pragma once

#include "common/lru.h"
#include "rpc/link.h"

namespace tailorfs {

// The files whose delayed changes have become conflicts. What their writer sends next belongs to the lost version, and
// must not land on the one that won. NFS knows no opens, so a file refuses changes until a writer has been told and
// has had a moment to stop; a change that began before then fails however long it waits.
class Losses {
 public:
  void add(const Handle& file) { refuses_until_.put(file, Instant::max()); }
  void erase(const Handle& file) { refuses_until_.erase(file); }

  bool empty() const { return refuses_until_.size() == 0; }
  bool refuses(const Handle& file, Instant began) {
    const Instant* until = empty() ? nullptr : refuses_until_.find(file);
    return until != nullptr && began <= *until;
  }
  // The same, for a caller that will now be told.
  bool tell(const Handle& file, Instant began, Instant now) {
    if (!refuses(file, began)) return false;
    Instant& until = *refuses_until_.find(file);
    until = std::min(until, now + kMoment);
    return true;
  }

 private:
  static constexpr Duration kMoment = 250ms;

  Lru<Handle, Instant> refuses_until_{link::kMaxDirtyFiles};
};

}  // namespace tailorfs
