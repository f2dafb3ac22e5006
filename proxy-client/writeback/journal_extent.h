#pragma once

#include "common/async/runtime.h"
#include "common/storage/disk.h"

namespace tailorfs {

// A file beside the journal that says which records it must have. Without it, a segment that was cut off would look
// like one that a crash has torn, and one that was lost like one that the journal has deleted.
//
// It is synced only before segments are deleted. An older, a torn or a missing one only says less.
class JournalExtent {
 public:
  // Sequence numbers.
  struct Marks {
    uint64_t first = 1;   // Of the oldest segment that counts. Older ones are void, even if a crash has left them.
    uint64_t synced = 0;  // The records up to here were durable.
  };

  explicit JournalExtent(Disk& disk) : disk_(disk) {}

  Result<std::optional<Marks>> read();
  // Says whether the file took them.
  bool write(const Marks& marks);
  // Afterwards no crash brings back marks from before these: if the file fails, it goes.
  Task<Result<void>> write_durably(Runtime& runtime, Marks marks);

 private:
  Disk& disk_;
  std::shared_ptr<File> file_;  // Opened at the first write.
  bool is_name_synced_ = false;
};

}  // namespace tailorfs
