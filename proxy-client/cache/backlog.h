#pragma once

#include <memory>
#include <unordered_set>

#include "common/async/task.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// The backlog is the delayed changes of names and attributes: those that the cache shows and the origin lacks. They are
// applied to the cache itself. So while a file has any, the cache ignores what the server says of that file, and a call
// about it first waits until the origin has caught up.
class Backlog {
 public:
  virtual ~Backlog() = default;

  virtual bool has(const Handle& file) const = 0;
  // Waits until the origin has the file's changes so far, or they are set aside.
  virtual Task<void> catch_up(Handle file) = 0;
  // Syncs the journal's record of which changes have been flushed. Call it before a change goes straight to the server.
  // Otherwise a crash could bring back a flushed change, which would undo the times that the new one sets.
  virtual Task<void> sync_progress() = 0;
  // For a change that goes straight to the server: while the result lives, no new change of the file is delayed.
  virtual std::shared_ptr<void> keep_still(const Handle& file) = 0;
  // While the result lives, it collects the files whose changes reach the origin. The reply to a call that was sent
  // earlier may not show those changes.
  virtual std::shared_ptr<const std::unordered_set<Handle>> watch() = 0;
};

}  // namespace tailorfs
