#pragma once

#include <functional>
#include <vector>

#include "common/base/result.h"
#include "rpc/locks/lock.h"

namespace tailorfs {

// What a front keeps of open files above the cache: the kernel's pages, queued writes and whole copies. That data has
// to follow locks from client to client.
class FrontData {
 public:
  virtual ~FrontData() = default;

  virtual std::vector<Handle> open_files() const = 0;
  virtual bool has_queued_writes(const Handle& file) const = 0;
  virtual bool has_old_copies(const Handle& file) const = 0;
  // Gives the cache all queued writes, and whatever else has been written to these files.
  virtual Task<void> hand_down(std::vector<Handle> files) = 0;
  // Makes the opens of these files show what the cache has now.
  virtual Task<Status> refresh(std::vector<Handle> files) = 0;
  // The locks on the file have gone with the client's lease.
  virtual void note_lost_locks(const Handle& file) = 0;
};

// Programs' locks, for a front that knows of opens. A lock's `owner.client` is filled in here.
class ClientLocks {
 public:
  virtual ~ClientLocks() = default;

  virtual ClientId client() const = 0;
  // False if the session file wants them kept on this machine.
  virtual bool are_wanted_shared() const = 0;
  virtual void attach(FrontData& front) = 0;
  virtual void detach(FrontData& front) = 0;
  // An id for an owner that has none of the kernel's.
  virtual uint64_t new_owner() = 0;

  // Gives a final verdict. Unless `ask` is a test, a granted lock is then the owner's, and the file's data is fresh. It
  // fails with ENOLCK at a limit, and with EIO if the file's locks are lost meanwhile. Cancelling it changes nothing.
  // `on_blocked` is called once another lock is known to be in the way.
  virtual Task<Result<LockVerdict>> request(Handle file, Lock lock, LockAsk ask, std::function<void()> on_blocked) = 0;
  // Makes a change that needs nobody's leave, such as an unlock, at once. False if it is none.
  virtual Result<bool> weaken(const Handle& file, Lock lock) = 0;
  // Whether other clients might still be refused a lock that has been given up here, and the wait until they are not.
  virtual bool is_unreported(const Handle& file) const = 0;
  virtual Task<void> reported() = 0;
};

}  // namespace tailorfs
