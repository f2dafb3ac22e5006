#pragma once

#include <map>

#include "proxy-client/pending/journal/journal_record.h"

namespace tailorfs {

// Part of a journal record's data.
struct Piece {
  uint64_t offset = 0;  // In the file.
  uint32_t length = 0;
  uint32_t skip = 0;      // From the start of the record's data.
  uint64_t sequence = 0;  // Of its record.
  // That of the oldest unsent record that it stands for: its own, or one that it has overwritten. A flush up to there
  // sends this piece, or the origin would get neither.
  uint64_t due = 0;
  RecordData place;

  ByteRange range() const { return {offset, offset + length}; }
  // `bounds` must overlap it.
  Piece clipped(ByteRange bounds) const;
};

// Reads pieces that are in order, and joins those that touch. It blocks, so call it on a worker.
Result<std::vector<link::ReplayArgs::Extent>> read_pieces(const std::vector<Piece>& pieces);

// The newest delayed bytes for each range of one file.
class ExtentMap {
 public:
  void write(const JournalRecord& record, const RecordData& data);
  // Gives the oldest `due` among what it has erased.
  uint64_t erase(ByteRange range);
  // All that was due up to there has been sent.
  void retire(uint64_t sequence);

  // In order, and clipped to `range`. With a limit, only those due up to a sequence number, and about so many bytes.
  std::vector<Piece> pieces(ByteRange range, uint64_t due_to = UINT64_MAX, uint64_t most_bytes = UINT64_MAX) const;
  // A sequence number up to which about `bytes` are due; nothing if there is less in all.
  std::optional<uint64_t> due_after(uint64_t bytes) const;
  // At most `most` ranges that cover all the pieces that start before `end`.
  std::vector<ByteRange> ranges(uint64_t end, size_t most) const;

  uint64_t bytes() const { return bytes_; }
  size_t size() const { return pieces_.size(); }
  uint64_t end() const { return pieces_.empty() ? 0 : pieces_.rbegin()->first; }
  uint64_t oldest_record() const { return uses_.empty() ? UINT64_MAX : uses_.begin()->first; }

 private:
  using Pieces = std::map<uint64_t, Piece>;  // By their ends.

  void insert(Piece piece);
  Piece take(Pieces::iterator place);

  Pieces pieces_;
  std::map<uint64_t, uint32_t> uses_;  // How many pieces each record has.
  uint64_t bytes_ = 0;
};

}  // namespace tailorfs
