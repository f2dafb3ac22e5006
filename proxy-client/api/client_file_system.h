#pragma once

#include <string>

#include "common/async/errand.h"
#include "proxy-client/api/client_locks.h"
#include "proxy-client/api/file_errors.h"
#include "proxy-client/api/open_copy.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

// Why a front makes a GETATTR or LOOKUP. A front is what programs reach the cache through: NFS, FUSE or the library.
// Under close-to-open, only an open has to ask the server.
enum class Use : uint8_t {
  open,    // It is an open, or may be one. Plain `call`s count as this, because over NFSv3 an open looks like a stat.
  browse,  // It is surely no open.
};

// What the status says of a call while it waits. What it refers to must outlive the call.
struct CallLabel {
  std::string_view operation;
  WaitCause cause;  // If it waits for plain round trips.
  uint32_t uid;
  const Handle* file;
  std::string_view name;      // In `file`, if the call is about one.
  bool is_about_data = true;  // Whether `attend` counts it among the hits and misses.
};

// The kernel's own cache of our files, for a front that can invalidate it. FUSE can, and NFSv3 cannot.
class KernelCache {
 public:
  virtual ~KernelCache() = default;

  // Makes the kernel drop what it holds of `file`: attributes, content and, for a directory, its names, missing names
  // and listing. `lifetime(file)` must be zero already. It never waits for a call on the cache.
  virtual Task<void> forget(Handle file) = 0;
  // The same for every file.
  virtual Task<void> forget_all() { co_return; }
};

// The cache, as the fronts see it. It checks each caller's access as the origin does, except that, as in NFSv3,
// a front that knows of opens must check those itself, with ACCESS. A WRITE at link::kEndOfFile appends.
class ClientFileSystem : public FileSystem {
 public:
  virtual Task<FileReply> getattr(Caller caller, Handle file, Use use) = 0;
  virtual Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) = 0;

  // For how long from now a kernel may keep what it has just been told of `file` without breaking the session's
  // promise: its attributes and, for a directory, its names and missing names. It may be zero. Opens must still come
  // to us. A kernel may keep content for as long as the file's version stays the same.
  virtual Duration lifetime(const Handle& file) = 0;
  // Null detaches.
  virtual void attach(KernelCache* /*kernel*/) {}

  virtual FileErrors& errors() = 0;
  // For data that a front has dropped, and whose writer may never hear of it. Failed WRITEs need no such call.
  virtual void note_lost_write(const Handle& /*file*/, Status /*why*/) {}

  // Whether a sync waits for the origin. A call with `may_stay_unsynced` is then answered once it is in the journal,
  // and a front makes a sync as a COMMIT without that flag, of a file or a folder.
  virtual bool syncs_at_origin() const { return false; }

  // Whether a front that knows of opens should read and write regular files through `open_copy`.
  virtual bool opens_copies() const { return false; }
  // Gives the version that the caller's lookup has just seen, or a later one. It checks no permission.
  virtual Task<OpenedCopy> open_copy(Caller /*caller*/, Handle /*file*/, bool /*truncates*/) { co_return {}; }

  // Null if it has none to offer.
  virtual ClientLocks* locks() { return nullptr; }

  // Runs `work`, but cancels it where a call would answer Status::timed_out. Says whether it ended by itself.
  virtual Task<bool> within_limit(Task<void> work) {
    co_await work;
    co_return true;
  }
  // Runs `work`, for which a program waits in the front, and counts it as that program's wait.
  virtual Task<void> attend(CallLabel /*label*/, Task<void> work) { return work; }
  // The same files, for a front's own calls, such as its queued writes. They never time out, and are no program's wait.
  virtual FileSystem& without_limit() { return *this; }
};

}  // namespace tailorfs
