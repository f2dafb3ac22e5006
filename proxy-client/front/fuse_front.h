#pragma once

#include <memory>
#include <string>

#include "common/event_loop.h"
#include "common/result.h"
#include "proxy-client/client_file_system.h"

namespace tailorfs {

struct FuseOptions {
  std::string mount_point;
  std::string source;  // What the mount table shows, with the type "fuse.tailorfs".
  bool read_only = false;
};

// Writes that failed after they had been answered. A program hears of that at its close, where a shell does not listen.
struct DroppedWrites {
  uint64_t count = 0;
  Error latest;
};

// A FUSE mount of the cache. Destroying it unmounts.
class FuseFront {
 public:
  // Calls on the mount wait until `serve` runs.
  static Result<std::unique_ptr<FuseFront>> mount(EventLoop& loop, ClientFileSystem& files, FuseOptions options);
  virtual ~FuseFront() = default;

  // Returns once the file system has been unmounted and every write that it took has been committed. Fails if one
  // could not be, and no application was told.
  virtual Task<Result<void>> serve() = 0;
  // Written by applications, and not yet committed.
  virtual uint64_t uncommitted_bytes() const = 0;
  // Waits until those that were written before the call are, or have been dropped.
  virtual Task<void> committed() = 0;
  virtual const DroppedWrites& dropped_writes() const = 0;
};

}  // namespace tailorfs
