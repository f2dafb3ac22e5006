#pragma once

#include "common/storage/disk.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// A small file beside the journal's segments, which says whose they are and which records they must have. Without it, a
// segment that was cut off would look like one that a crash has torn, and one that was lost like one that the journal
// has deleted. So a journal without a head counts as damaged.
//
// It is made once, and then only overwritten in place. It holds its content twice, in different sectors.
class JournalHead {
 public:
  static constexpr const char* kName = "journal-head";

  struct Content {
    ClientId client = ClientId::none;
    uint64_t first = 1;   // The oldest sequence number that counts. Older segments are void, even if they are there.
    uint64_t synced = 0;  // The records up to this one were durable.

    static auto fields(auto& self) { return std::tie(self.client, self.first, self.synced); }
  };

  explicit JournalHead(Disk& disk) : disk_(disk) {}

  // Nothing if it is missing or damaged.
  Result<std::optional<Content>> read();
  // Makes the file if need be. A crash may bring back the content that was last synced.
  Result<void> write(const Content& content);
  // For a worker, after a `write` that succeeded.
  Result<void> sync();

 private:
  Disk& disk_;
  std::shared_ptr<File> file_;
  bool is_name_synced_ = false;
};

}  // namespace tailorfs
