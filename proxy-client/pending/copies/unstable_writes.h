#pragma once

#include <map>

#include "proxy-client/pending/journal/journal_notes.h"

namespace tailorfs {

// The unstable WRITEs that copies have taken through NFS. If a crash or a conflict takes them away, their NFS client
// sends them again, but it learns of that only from its next COMMIT. A store at that COMMIT would publish a file with
// gaps, so it waits for the *missing* ranges.
//
// The ranges are notes in the journal, which nobody waits for: a crash of the machine ends its NFS client too.
class UnstableWrites {
 public:
  // The key and the value of the note for one range. `number` tells it from the file's others.
  static std::pair<std::string, std::string> note_for(const Handle& file, uint64_t number, ByteRange range);

  // Those of the last run are missing. The journal must be recovered.
  UnstableWrites(Runtime& runtime, JournalNotes& notes);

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
  struct Write {
    uint64_t number = 0;
    ByteRange range;
  };
  struct Log {
    std::vector<Write> writes;  // Never empty.
    std::vector<Write> runs;    // The same, joined where they touch. Each is a note, under its first number.
  };
  struct Missing {
    std::vector<ByteRange> ranges;
    uint64_t mark = 0;  // At the loss.
    std::unique_ptr<Timer> expiry;
  };

  static void join(std::vector<Write>& runs, const Write& write);
  static std::vector<ByteRange> ranges_of(const Log& log, uint64_t mark);
  void save(const Handle& file, const Write& run);

  Runtime& runtime_;
  JournalNotes& notes_;
  std::map<Handle, Missing> missing_;
  std::map<Handle, Log> logs_;
  uint64_t writes_ = 0;
};

}  // namespace tailorfs
