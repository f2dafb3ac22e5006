#pragma once

#include <map>

#include "common/storage/disk.h"
#include "rpc/fs/operations.h"

namespace tailorfs {

// The unstable WRITEs that this client's last run, or a copy that became a conflict, took with it. Their NFS client
// learns of that only from its next COMMIT, so a store at that COMMIT would publish a file with gaps.
//
// Each WRITE's range goes to a log, which is never synced: a crash of the machine ends its NFS client too.
class LostWrites {
 public:
  LostWrites(Runtime& runtime, Disk& disk) : runtime_(runtime), disk_(disk) {}

  // Call it once, before all else.
  Result<void> recover();

  void note_write(const Handle& file, ByteRange range, Stability stability);
  // The copy that had the file's writes is gone.
  void note_loss(const Handle& file);
  // Whether some are yet to be repeated.
  bool are_missing(const Handle& file) const { return missing_.contains(file); }
  // The number of the latest write, of any file.
  uint64_t mark() const { return writes_; }
  // The file's writes up to that number will not be repeated: they are stored, or their COMMIT has failed.
  void settle(const Handle& file, uint64_t mark);
  void forget(const Handle& file) { settle(file, mark()); }
  // The file is about to be stored without them.
  void stop_waiting(const Handle& file) { missing_.erase(file); }

 private:
  struct Logged {
    uint64_t number = 0;
    ByteRange range;
  };
  struct Log {
    std::vector<Logged> writes;  // Never empty.
    size_t saved = 0;            // So many of them are in its file.
  };
  struct Missing {
    std::vector<ByteRange> ranges;
    uint64_t mark = 0;  // At the loss.
    std::unique_ptr<Timer> expiry;
  };

  static std::vector<ByteRange> ranges_of(const Log& log, uint64_t mark);
  void recover_log(const std::string& log_path, std::string_view text);
  void save(const Handle& file, Log& log);

  Runtime& runtime_;
  Disk& disk_;
  std::map<Handle, Missing> missing_;
  std::map<Handle, Log> logs_;
  uint64_t writes_ = 0;
};

}  // namespace tailorfs
