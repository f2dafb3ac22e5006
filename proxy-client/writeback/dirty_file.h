#pragma once

#include <map>

#include "common/async/semaphore.h"
#include "proxy-client/writeback/journal.h"

namespace tailorfs {

// Part of a journal record's data.
struct Piece {
  uint64_t offset = 0;  // In the file.
  uint32_t length = 0;
  uint32_t skip = 0;  // From the start of the record's data.
  uint64_t sequence = 0;
  Journal::Place place;

  ByteRange range() const { return {offset, offset + length}; }
  // `bounds` must overlap it.
  Piece clipped(ByteRange bounds) const;
};

// Reads pieces that are in order, and joins those that touch. It blocks, so call it on a worker.
Result<std::vector<link::ReplayArgs::Extent>> read_pieces(const std::vector<Piece>& pieces);

// The delayed changes to one file: at most one resize, and then the newest bytes for each range.
class DirtyFile {
 public:
  DirtyFile(const JournalRecord& first, Instant now);

  // A write, a resize, new times, a removal, or the news that some are flushed.
  void apply(const JournalRecord& record, const Journal::Place& place);
  void erase(ByteRange range);
  // Another writer has changed the file, as a merging model allows. Callers must notice.
  void merge(const Attributes& origin, Version fresh);
  bool is_clean() const { return latest_place_.segment == nullptr; }

  // In order, and clipped to `range`. With a limit, only those up to a sequence number, and about so many bytes.
  std::vector<Piece> pieces(ByteRange range, uint64_t to_sequence = UINT64_MAX, uint64_t most_bytes = UINT64_MAX,
                            size_t most_pieces = SIZE_MAX) const;
  // A sequence number that has about `bytes` of dirty data up to it; the last one if there is less.
  uint64_t sequence_after(uint64_t bytes) const;
  // At most `most` ranges that cover all whose content differs from the origin's.
  std::vector<ByteRange> ranges(size_t most) const;
  uint64_t bytes() const { return bytes_; }
  size_t piece_count() const { return pieces_.size(); }

  // What each further record of this file repeats. `record.attributes` are those that callers see.
  JournalRecord record;
  std::optional<link::ReplayArgs::Resize> resize;
  uint64_t resize_sequence = 0;
  Wcc::Before known;  // The origin's state as the base and our own replays explain it.
  Instant since;      // No change is older.
  uint64_t first_sequence;
  std::string unborn_because;  // If its create has been set aside.
  bool is_to_go = false;       // Its removal was asked for, with no answer so far.

  // The flusher's.
  bool flushing = false;
  bool urgent = false;
  bool damaged = false;
  bool recovered = false;  // From the journal, so the origin may have more of it than `known` says.
  bool is_being_set_aside = false;
  // It is a conflict, but if a crash brought back only its later records, the server would take them.
  bool rest_would_pass = false;
  uint32_t waiters = 0;
  uint32_t range_waiters = 0;
  uint64_t answers = 0;  // To replays.
  uint64_t failures = 0;
  uint64_t retired_to = 0;      // Durably.
  Status refusal = Status::ok;  // Of the last try.
  Instant retry_at;
  std::vector<ByteRange> in_flight;
  uint64_t checked_to = 0;  // The pieces up to this sequence number have been read and found sound.
  Semaphore checking{1};

 private:
  void insert(Piece piece);

  std::map<uint64_t, Piece> pieces_;  // By their ends.
  uint64_t bytes_ = 0;
  Journal::Place latest_place_;  // These two keep the records that are no piece.
  Journal::Place resize_place_;
};

}  // namespace tailorfs
