#pragma once

#include <memory>
#include <unordered_set>

#include "common/async/task.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// The changes of names and attributes that the cache shows and the origin lacks. The cache needs no overlay for them:
// it believes nothing that the server says of such a file, and asks about one only once the origin has caught up.
class Backlog {
 public:
  virtual ~Backlog() = default;

  virtual bool has(const Handle& file) const = 0;
  // Waits until the origin has the file's changes so far, or they are set aside.
  virtual Task<void> catch_up(Handle file) = 0;
  // Before a change goes through. Brought back by a crash, a flushed change would undo the times that this one sets.
  virtual Task<void> sync_progress() = 0;
  // For a change that goes through: none of the file's is delayed while the result lives.
  virtual std::shared_ptr<void> keep_still(const Handle& file) = 0;
  // Gathers the files whose changes reach the origin from now on. A reply that is on its way may lack those.
  virtual std::shared_ptr<const std::unordered_set<Handle>> watch() = 0;
};

}  // namespace tailorfs
