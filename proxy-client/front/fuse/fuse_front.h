#pragma once

#include <memory>
#include <string>

#include "common/async/event_loop.h"
#include "common/base/result.h"
#include "proxy-client/api/client_file_system.h"

namespace tailorfs {

struct FuseOptions {
  std::string mount_point;
  std::string source;  // What the mount table shows, with the type "fuse.tailorfs".
  bool read_only = false;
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
  // Waits until those that were written before the call are.
  virtual Task<void> committed() = 0;
};

}  // namespace tailorfs
