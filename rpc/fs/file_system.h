#pragma once

#include "common/async/task.h"
#include "rpc/fs/operations.h"

namespace tailorfs {

// The NFSv3 operations: `co_await files.call(caller, args)`. The origins and the layers of the proxy client
// offer this. Calls run side by side. An outage is a pause: a call waits until it can give a true answer.
class FileSystem {
 public:
  virtual ~FileSystem() = default;

  virtual Task<Handle> root() = 0;

#define TAILORFS_DECLARE(Args) virtual Task<Args::Reply> call(Caller caller, Args args) = 0;
  TAILORFS_OPERATIONS(TAILORFS_DECLARE)
#undef TAILORFS_DECLARE
};

// Sends every operation to `Self::serve(caller, args)`, so that one template can serve many of them.
template <class Self, class Interface = FileSystem>
class FileSystemOf : public Interface {
 public:
#define TAILORFS_FORWARD(Args)                                       \
  Task<Args::Reply> call(Caller caller, Args args) final {           \
    return static_cast<Self*>(this)->serve(caller, std::move(args)); \
  }
  TAILORFS_OPERATIONS(TAILORFS_FORWARD)
#undef TAILORFS_FORWARD

 private:
  friend Self;
  FileSystemOf() = default;
};

}  // namespace tailorfs
