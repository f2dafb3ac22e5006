#pragma once

#include <map>

#include "common/disk.h"
#include "rpc/operations.h"

namespace tailorfs {

// The unstable WRITEs that this client's last run, or a copy that became a conflict, took with it. Their NFS client
// learns of that only from its next COMMIT, so a store at that COMMIT would publish a file with gaps.
//
// Each WRITE's range goes to a log, which is never synced: a crash of the machine ends its NFS client too.
class LostWrites {
 public:
  LostWrites(Runtime& runtime, Disk& disk);

  void note_write(const Handle& file, ByteRange range, Stability stability);
  // The copy that had the file's writes is gone.
  void note_loss(const Handle& file);
  // Whether some are yet to be repeated.
  bool are_missing(const Handle& file) const { return missing_.contains(file); }
  // Nothing that was written to the file so far is waited for any more.
  void forget(const Handle& file);

 private:
  void await_logged(const std::string& log_path);
  void log_write(const Handle& file, ByteRange range);

  Runtime& runtime_;
  Disk& disk_;
  std::unique_ptr<Timer> expiry_;
  std::map<Handle, std::vector<ByteRange>> missing_;
  std::map<Handle, uint64_t> log_sizes_;
};

}  // namespace tailorfs
