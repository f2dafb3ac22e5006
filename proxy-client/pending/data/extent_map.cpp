#include "proxy-client/pending/data/extent_map.h"

#include <algorithm>

namespace tailorfs {

Piece Piece::clipped(ByteRange bounds) const {
  Piece part = *this;
  part.offset = std::max(offset, bounds.begin);
  part.length = std::min(offset + length, bounds.end) - part.offset;
  part.skip += part.offset - offset;
  return part;
}

Result<std::vector<link::ReplayArgs::Extent>> read_pieces(const std::vector<Piece>& pieces) {
  std::vector<link::ReplayArgs::Extent> extents;
  for (size_t first = 0, last = 0; first < pieces.size(); first = last) {
    for (last = first + 1; last < pieces.size() && pieces[last].offset == pieces[last - 1].range().end;) ++last;
    Bytes joined = Bytes::uninitialized(pieces[last - 1].range().end - pieces[first].offset);
    for (size_t i = first; i < last; ++i) {
      const Result<Bytes> data = pieces[i].place.read();
      if (!data) return data.error();
      data->view().copy(&joined.writable()[pieces[i].offset - pieces[first].offset], pieces[i].length, pieces[i].skip);
    }
    extents.push_back({pieces[first].offset, std::move(joined)});
  }
  return extents;
}

void ExtentMap::insert(Piece piece) {
  bytes_ += piece.length;
  ++uses_[piece.sequence];
  pieces_.emplace(piece.range().end, std::move(piece));
}

Piece ExtentMap::take(Pieces::iterator place) {
  Piece piece = std::move(pieces_.extract(place).mapped());
  bytes_ -= piece.length;
  if (const auto uses = uses_.find(piece.sequence); --uses->second == 0) uses_.erase(uses);
  return piece;
}

void ExtentMap::write(const JournalRecord& record, const RecordData& data) {
  if (record.length == 0) return;
  const uint64_t replaced = erase(ByteRange::at(record.offset, record.length));
  insert({record.offset, record.length, 0, record.sequence, std::min(replaced, record.sequence), data});
}

uint64_t ExtentMap::erase(ByteRange range) {
  uint64_t due = UINT64_MAX;
  for (auto next = pieces_.upper_bound(range.begin); next != pieces_.end() && next->second.offset < range.end;) {
    const Piece piece = take(next++);
    due = std::min(due, piece.due);
    if (piece.offset < range.begin) insert(piece.clipped({0, range.begin}));
    if (piece.range().end > range.end) insert(piece.clipped({range.end, UINT64_MAX}));
  }
  return due;
}

void ExtentMap::retire(uint64_t sequence) {
  for (auto next = pieces_.begin(); next != pieces_.end();) {
    const auto place = next++;
    if (place->second.sequence <= sequence) {
      take(place);
    } else {
      place->second.due = std::max(place->second.due, sequence + 1);
    }
  }
}

std::vector<Piece> ExtentMap::pieces(ByteRange range, uint64_t due_to, uint64_t most_bytes) const {
  std::vector<Piece> found;
  uint64_t bytes = 0;
  for (auto next = pieces_.upper_bound(range.begin); next != pieces_.end() && next->second.offset < range.end; ++next) {
    if (bytes >= most_bytes || range.size() == 0) break;
    if (next->second.due <= due_to) bytes += found.emplace_back(next->second.clipped(range)).length;
  }
  return found;
}

std::optional<uint64_t> ExtentMap::due_after(uint64_t bytes) const {
  if (bytes_ <= bytes) return std::nullopt;
  std::vector<std::pair<uint64_t, uint32_t>> lengths;
  for (const auto& [end, piece] : pieces_) lengths.emplace_back(piece.due, piece.length);
  std::ranges::sort(lengths);
  for (const auto& [due, length] : lengths) {
    if (length >= bytes) return due;
    bytes -= length;
  }
  return std::nullopt;
}

std::vector<ByteRange> ExtentMap::ranges(uint64_t end, size_t most) const {
  std::vector<ByteRange> ranges;
  for (const auto& [piece_end, piece] : pieces_) {
    if (piece.offset >= end) break;
    if (!ranges.empty() && (ranges.back().end == piece.offset || ranges.size() == most)) {
      ranges.back().end = piece_end;
    } else {
      ranges.push_back(piece.range());
    }
  }
  return ranges;
}

}  // namespace tailorfs
