#pragma once

#include "common/async/task.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// How a file's delayed content is ordered among the delayed changes of names.
class NameOrder {
 public:
  virtual ~NameOrder() = default;

  virtual bool has(const Handle& file) const = 0;
  // Waits until the origin has the file's changes of names from before a sequence number, or they are set aside.
  virtual Task<void> catch_up_to(Handle file, uint64_t sequence) = 0;
  // Whether a rename over another file needs this one's delayed content.
  virtual bool needs_content_of(const Handle& file) = 0;
  // Whether a change takes the file's last name.
  virtual bool takes_away(const Handle& file) = 0;
  // The file's content will never reach the origin. Waits until the renames that need it are set aside.
  virtual Task<void> give_up_renames(Handle file) = 0;
  // Waits until no change that has lost is left.
  virtual Task<void> outwait_lost() = 0;
};

}  // namespace tailorfs
