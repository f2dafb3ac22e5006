#include "proxy-client/pending/data/dirty_file.h"

#include <algorithm>

namespace tailorfs {

void DirtyFile::apply(const JournalRecord& record, const RecordData& data, Instant now) {
  using Kind = JournalRecord::Kind;
  if (record.kind == Kind::flushed) {
    void_to_ = std::max(void_to_, std::min(record.offset, latest_.sequence));
    extents_.retire(void_to_);
    if (resize_sequence_ > void_to_) return;
    resize_.reset();
    first_resize_ = UINT64_MAX;
    return;
  }
  is_being_removed_ = record.kind == Kind::removal && record.offset == 1;
  if (record.kind == Kind::removal) return;

  check(delivery_.change(now), "a file that has lost takes no change");
  latest_ = record;
  if (record.kind == Kind::append && record.length > 0) {
    append_sequence_ = record.sequence;
    delivery_.hurry();
  }
  if (record.kind == Kind::write || record.kind == Kind::append) extents_.write(record, data);
  if (record.kind != Kind::resize) return;
  const uint64_t size = record.attributes.size;
  extents_.erase({size, UINT64_MAX});
  if (!resize_) first_resize_ = record.sequence;
  resize_ = {std::min(cut(), size), size};
  resize_sequence_ = record.sequence;
}

void DirtyFile::note_recovery(bool journal_lost_records, Version fresh) {
  is_recovered_ = true;
  const auto is_damaged = [](const Piece& piece) { return piece.place.was_found_damaged; };
  is_damaged_ = journal_lost_records || std::ranges::any_of(extents_.pieces(ByteRange::everything()), is_damaged);
  // Unsynced writes may be gone, and somebody may have seen their successors under this version.
  latest_.attributes.version = fresh;
  delivery_.hurry();
}

uint64_t DirtyFile::oldest_needed() const {
  return is_clean() ? UINT64_MAX : std::min({extents_.oldest_record(), first_resize_, latest_.sequence});
}

std::vector<ByteRange> DirtyFile::ranges(size_t most) const {
  std::vector<ByteRange> ranges = extents_.ranges(cut(), most - 1);
  if (resize_) ranges.push_back({cut(), UINT64_MAX});
  return ranges;
}

std::string DirtyFile::reason() const {
  if (is_damaged_) return "the journal is damaged, so this copy may lack changes";
  return unborn_because_.empty() ? delivery_.reason() : unborn_because_;
}

void DirtyFile::merge(const Attributes& origin, Version fresh) {
  link::DirtyAttributes& shown = latest_.attributes;
  // It may have cut the file, and only our own pieces will make it longer again.
  shown = {std::max(extents_.end(), origin.size), shown.mtime, std::max(shown.ctime, origin.ctime) + 1ns, fresh};
  follow(origin);
}

bool DirtyFile::overlay(Attributes& attributes, Runtime& runtime) {
  const bool is_explained = attributes.version == known_.version ||
                            (is_exclusive() && attributes.size == known_.size && attributes.mtime == known_.mtime);
  if (!is_explained && !is_exclusive()) merge(attributes, Version{runtime.random()});
  if (attributes.version == known_.version && attributes.ctime != known_.ctime) {  // A new mode, link or name.
    known_.ctime = attributes.ctime;
    latest_.attributes.ctime = std::max(latest_.attributes.ctime + 1ns, runtime.wall_time());
  }
  shown().apply_to(attributes);
  return (is_explained || !is_exclusive()) && !awaits_append();
}

void DirtyFile::note_answer(const Wcc& change, Runtime& runtime) {
  if (!change.after) return;
  ++answers_;
  if (!is_exclusive() && (!change.before || change.before->version != known_.version))
    merge(*change.after, Version{runtime.random()});
  follow(*change.after);
}

}  // namespace tailorfs
