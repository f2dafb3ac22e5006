#include "proxy-client/writeback/dirty_file.h"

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

DirtyFile::DirtyFile(const JournalRecord& first, Instant now)
    : record(first), known(first.base), since(now), first_sequence(first.sequence) {}

void DirtyFile::apply(const JournalRecord& change, const Journal::Place& place) {
  if (change.kind == JournalRecord::Kind::flushed) {
    std::erase_if(pieces_, [&](const auto& entry) {
      const bool flushed = entry.second.sequence <= change.offset;
      if (flushed) bytes_ -= entry.second.length;
      return flushed;
    });
    if (resize_sequence <= change.offset) {
      resize.reset();
      resize_place_ = {};
    }
    if (record.sequence <= change.offset) latest_place_ = {};
    return;
  }

  is_to_go = change.kind == JournalRecord::Kind::removal && change.offset == 1;
  if (change.kind == JournalRecord::Kind::removal) return;
  record = change;
  latest_place_ = place;
  if (change.kind == JournalRecord::Kind::times) return;
  if (change.kind == JournalRecord::Kind::write) {
    if (change.length == 0) return;
    erase(ByteRange::at(change.offset, change.length));
    return insert({change.offset, change.length, 0, change.sequence, place});
  }
  const uint64_t size = change.attributes.size;
  erase({size, UINT64_MAX});
  if (!resize) resize_place_ = place;
  resize = {resize ? std::min(resize->cut, size) : size, size};
  resize_sequence = change.sequence;
}

void DirtyFile::merge(const Attributes& origin, Version fresh) {
  link::DirtyAttributes& shown = record.attributes;
  // It may have cut the file, and only our own pieces will make it longer again.
  const uint64_t own_end = pieces_.empty() ? 0 : pieces_.rbegin()->first;
  shown = {std::max(own_end, origin.size), shown.mtime, std::max(shown.ctime, origin.ctime) + 1ns, fresh};
  known = Wcc::Before::of(origin);
}

void DirtyFile::insert(Piece piece) {
  bytes_ += piece.length;
  pieces_.emplace(piece.range().end, std::move(piece));
}

void DirtyFile::erase(ByteRange range) {
  for (auto next = pieces_.upper_bound(range.begin); next != pieces_.end() && next->second.offset < range.end;) {
    const Piece piece = std::move(next->second);
    next = pieces_.erase(next);
    bytes_ -= piece.length;
    if (piece.offset < range.begin) insert(piece.clipped({0, range.begin}));
    if (piece.range().end > range.end) insert(piece.clipped({range.end, UINT64_MAX}));
  }
}

std::vector<Piece> DirtyFile::pieces(ByteRange range, uint64_t to_sequence, uint64_t most_bytes,
                                     size_t most_pieces) const {
  std::vector<Piece> found;
  uint64_t bytes = 0;
  for (auto next = pieces_.upper_bound(range.begin); next != pieces_.end() && next->second.offset < range.end; ++next) {
    if (bytes >= most_bytes || found.size() == most_pieces || range.size() == 0) break;
    if (next->second.sequence <= to_sequence) bytes += found.emplace_back(next->second.clipped(range)).length;
  }
  return found;
}

uint64_t DirtyFile::sequence_after(uint64_t bytes) const {
  if (bytes_ <= bytes) return record.sequence;
  std::vector<std::pair<uint64_t, uint32_t>> lengths;
  for (const auto& [end, piece] : pieces_) lengths.emplace_back(piece.sequence, piece.length);
  std::ranges::sort(lengths);
  for (const auto& [sequence, length] : lengths) {
    if (length >= bytes) return std::max(sequence, resize_sequence);
    bytes -= length;
  }
  return record.sequence;
}

std::vector<ByteRange> DirtyFile::ranges(size_t most) const {
  const uint64_t cut = resize ? resize->cut : UINT64_MAX;
  std::vector<ByteRange> ranges;
  for (const auto& [end, piece] : pieces_) {
    if (piece.offset >= cut) break;
    if (!ranges.empty() && (ranges.back().end == piece.offset || ranges.size() + 1 == most)) {
      ranges.back().end = end;
    } else {
      ranges.push_back(piece.range());
    }
  }
  if (resize) ranges.push_back({cut, UINT64_MAX});
  return ranges;
}

}  // namespace tailorfs
