#pragma once

#include <memory>

#include "common/async/task.h"
#include "rpc/fs/operations.h"

namespace tailorfs {

// One open's hold on a whole version of a file, which is on this machine. Opens of the same version share a copy, and
// see each other's writes at once. Nobody else sees those before a `store`.
class OpenCopy {
 public:
  virtual ~OpenCopy() = default;

  // Equal for opens that share a copy.
  virtual const void* identity() const = 0;
  // Whether a new open might still get this copy.
  virtual bool is_current() const = 0;
  virtual bool is_dirty() const = 0;
  virtual Attributes attributes() const = 0;
  // Takes in what a SETATTR without a size has done.
  virtual void follow(const NewAttributes& changes, const Attributes& after) = 0;

  virtual Task<ReadReply> read(uint64_t offset, uint32_t count) = 0;
  // The offset may be link::kEndOfFile.
  virtual Status write(uint64_t offset, std::string_view data) = 0;
  virtual Status resize(uint64_t size) = 0;
  // Makes the present content outlast a crash, after which it is stored.
  virtual Task<Status> sync() = 0;
  // Makes it the file's next version. If this is cancelled, the store goes on in the background.
  virtual Task<Status> store() = 0;
  // Moves on to the version that a new open would get, unless it has changes of its own or the file is gone.
  virtual Task<Status> renew() = 0;
};

struct OpenedCopy {
  Status status = Status::ok;
  std::shared_ptr<OpenCopy> copy;
};

}  // namespace tailorfs
