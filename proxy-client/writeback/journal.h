#pragma once

#include <deque>

#include "common/async/scope.h"
#include "common/base/log.h"
#include "common/storage/disk.h"
#include "proxy-client/writeback/journal_extent.h"
#include "rpc/link/link.h"

namespace tailorfs {

// One entry of the journal. Each stands alone, because the entries before it may be gone.
struct JournalRecord {
  enum class Kind : uint8_t {
    write = 1,      // `length` bytes at `offset` follow.
    resize,         // To `attributes.size`.
    flushed,        // The file's records up to the sequence number in `offset` are void.
    synced,         // All records up to the sequence number in `offset` were durable when this was written.
    times,          // Only `attributes` change.
    name,           // A packed DelayedName follows.
    names_flushed,  // A packed list follows, of the orders of DelayedNames that are void.
    removal,        // `offset` is 1 before this client asks to remove the file's last name, and 0 if that has failed.
  };

  Kind kind = Kind::write;
  uint64_t sequence = 0;
  uint64_t offset = 0;
  uint32_t length = 0;
  uint64_t checksum = 0;  // Of the data.
  Handle file;
  Credential credential;
  bool exclusive = false;
  Wcc::Before base;
  link::DirtyAttributes attributes;  // After this change.
  RequestId request;
  std::string path;  // Only for messages.

  static auto fields(auto& self) {
    return std::tie(self.kind, self.sequence, self.offset, self.length, self.checksum, self.file, self.credential,
                    self.exclusive, self.base, self.attributes, self.request, self.path);
  }
};

// An append-only log of delayed changes, in segment files. A segment is deleted once nothing refers to it or to an
// older one.
class Journal {
 public:
  static constexpr size_t kMaxData = 64 * KiB;

  struct Segment {
    uint64_t first = 0;  // The sequence number that it starts with.
    std::string name;
    std::shared_ptr<File> file;
    uint64_t size = 0;
    uint64_t synced_size = 0;
    uint64_t syncs = 0;
    uint64_t zeroed_to = 0;
    bool name_synced = false;
  };
  // Where a record's data lies. It keeps the segment.
  struct Place {
    std::shared_ptr<Segment> segment;
    uint64_t position = 0;
    uint32_t length = 0;
    uint64_t checksum = 0;
    bool was_found_damaged = false;  // By `recover`.

    // Blocks, so call it on a worker. EBADMSG if the data is damaged.
    Result<Bytes> read() const;
  };
  using Visitor = std::function<void(const JournalRecord& record, const Place& place)>;

  Journal(Runtime& runtime, Disk& disk, uint64_t segment_size);

  // Shows every record that a crash has left, in order. Call it once, before all else.
  Task<Result<void>> recover(Visitor visit);
  // Whether `recover` missed a record that had been synced. Nobody knows which file it belonged to.
  bool lost_records() const { return lost_records_; }

  // Sets the record's sequence number, length and checksum.
  Result<Place> append(JournalRecord& record, std::string_view data = {});
  // Waits until all records so far are durable. Callers at the same time share one sync.
  Task<Result<void>> sync();
  bool is_synced() const { return synced_to_ >= sync_needed_to_; }

  // After a failed write or sync, the journal takes nothing until it has been emptied.
  bool is_broken() const { return broken_; }
  // Until it has been emptied, no segment goes while another is in use.
  void keep_together() { keeps_together_ = true; }
  // Deletes what can be deleted.
  Task<void> reclaim();
  uint64_t bytes() const;

 private:
  Result<void> start_segment();
  void zero_ahead(Segment& segment, uint64_t frame_size) const;
  Error fail(Error why);
  Task<void> sync_once();
  size_t count_deletable() const;
  Task<Result<void>> delete_segments(std::vector<std::string> names);

  Runtime& runtime_;
  Disk& disk_;
  uint64_t segment_size_;
  std::deque<std::shared_ptr<Segment>> segments_;
  JournalExtent extent_{disk_};
  uint64_t first_ = 1;  // The segments before this sequence number are void.
  bool last_is_open_ = false;
  uint64_t sequence_ = 0;
  uint64_t sync_needed_to_ = 0;
  uint64_t synced_to_ = 0;
  bool syncing_ = false;
  bool reclaiming_ = false;
  bool broken_ = false;
  bool keeps_together_ = false;
  bool lost_records_ = false;
  std::optional<Error> sync_failure_;  // The system may drop the pages of a failed sync, so no later one counts.
  log::Trouble trouble_;
  Condition changed_;
  Scope scope_;
};

}  // namespace tailorfs
