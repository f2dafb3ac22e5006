#pragma once

#include <deque>

#include "common/async/runtime.h"
#include "common/async/scope.h"
#include "proxy-client/pending/journal/journal_head.h"
#include "proxy-client/pending/journal/journal_record.h"

namespace tailorfs {

// The journal's files: numbered records, appended to a row of segments. It does not know what a record means.
//
// Past the end of the last segment lies the *reserve*: disk space that is allocated and not yet written. An ordinary
// record is taken only while the reserve is whole, so the records that let the journal shrink fit on a full disk too.
class SegmentLog {
 public:
  enum class Room : uint8_t { ordinary, reserve };

  // `on_failure` is told when `has_failed` becomes true.
  SegmentLog(Runtime& runtime, Disk& disk, uint64_t segment_size, std::function<void()> on_failure)
      : runtime_(runtime), disk_(disk), segment_size_(segment_size), on_failure_(std::move(on_failure)) {}

  // Shows every record that a crash has left, in order, and makes them durable. Call it once, first. It blocks.
  Result<void> recover(const RecordVisitor& visit);
  ClientId client() const { return client_; }
  // Whether `recover` missed records that had been synced. The next `drop_before` destroys the evidence.
  bool lost_records() const { return lost_records_; }

  // Sets the record's sequence number, length and checksum.
  Result<RecordData> append(JournalRecord& record, std::string_view data, Room room);
  // Waits until all records so far are durable. Callers at the same time share one sync.
  Task<Result<void>> sync();
  // The same, for a user that has no event loop yet.
  Result<void> sync_now();
  bool is_synced() const { return synced_to_ >= sync_needed_to_; }
  uint64_t last() const { return last_; }
  uint64_t synced_to() const { return synced_to_; }

  // The system may drop the pages of a failed sync, so no later sync of those files counts. From then on, records may
  // go only into a new segment that is to replace all others.
  bool has_failed() const { return failure_.has_value(); }
  const Error& failure() const { return failure_.value(); }

  // Makes sure that a segment is open, with its reserve. With `anew`, it is one that has no record yet.
  Result<void> open_segment(bool anew);
  // The first sequence number of each segment.
  std::vector<uint64_t> firsts() const;
  size_t segment_count() const { return segments_.size(); }
  // In the next four, `first` is that of a segment, or the number of the next record.
  uint64_t bytes_before(uint64_t first) const;
  // Makes the records from there on durable, even if the log has failed.
  Task<Result<void>> sync_from(uint64_t first);
  // Then this deletes the earlier ones. Afterwards no crash brings them back.
  Task<Result<void>> drop_before(uint64_t first);
  // Takes back the new segments of a failed log.
  void abandon_from(uint64_t first);
  // The records before this one are gone for good.
  uint64_t dropped_to() const { return dropped_to_; }

  uint64_t segment_size() const { return segment_size_; }
  uint64_t reserved_bytes() const { return segments_.empty() ? 0 : segments_.back().reserve.size(); }

 private:
  struct Segment {
    uint64_t first = 0;
    std::shared_ptr<const RecordData::Source> source;
    uint64_t end = 0;    // Where the next frame goes.
    uint64_t bytes = 0;  // Of its frames. It is less than `end` once the reserve is in use.
    ByteRange reserve;
    uint64_t synced_end = 0;
    uint64_t syncs = 0;
    uint64_t zeroed_to = 0;
    bool is_name_synced = false;

    File& file() const { return *source->file; }
  };

  Result<void> cut_off_torn_end(std::vector<uint64_t> unwanted);
  Result<void> start_segment(uint64_t reserve);
  uint64_t reserve_needed() const;
  Result<void> keep_reserve(Segment& segment, uint64_t end, uint64_t size) const;
  Result<RecordData> write_frame(const JournalRecord& record, std::string_view data, uint64_t position);
  void zero_ahead(Segment& segment, uint64_t frame_size) const;
  std::function<Result<void>()> take_unsynced(uint64_t first);
  Task<void> sync_once();
  bool note_synced();
  Result<RecordData> append_mark(uint64_t synced);
  Task<Result<void>> save_head(uint64_t synced);
  Error fail(Error why);

  Runtime& runtime_;
  Disk& disk_;
  uint64_t segment_size_;
  std::function<void()> on_failure_;
  JournalHead head_{disk_};
  ClientId client_ = ClientId::none;
  std::deque<Segment> segments_;
  bool last_is_open_ = false;
  uint64_t first_ = 1;  // For the head.
  uint64_t dropped_to_ = 1;
  uint64_t last_ = 0;
  uint64_t sync_needed_to_ = 0;
  uint64_t synced_to_ = 0;
  bool is_syncing_ = false;
  bool lost_records_ = false;
  bool lost_head_ = false;
  std::optional<Error> failure_;
  uint64_t failed_to_ = 0;  // The last record that `failure_` may concern.
  Condition synced_;
  Scope scope_;
};

}  // namespace tailorfs
