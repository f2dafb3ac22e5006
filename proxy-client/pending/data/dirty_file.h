#pragma once

#include "proxy-client/pending/data/extent_map.h"
#include "proxy-client/pending/schedule/delivery.h"

namespace tailorfs {

// The delayed changes to one file's content: at most one resize, and then the newest bytes for each range. Where
// others may write too, one append may follow, and nothing follows that until it is at the origin. It does no
// I/O. Its content changes only through DirtyFiles, which keeps the journal in step.
class DirtyFile {
 public:
  using Resize = link::ReplayArgs::Resize;

  explicit DirtyFile(const JournalRecord& first)
      : latest_(first), known_(first.base), first_sequence_(first.sequence) {}

  Delivery& delivery() { return delivery_; }
  const Delivery& delivery() const { return delivery_; }
  const Handle& handle() const { return latest_.file; }
  const Credential& writer() const { return latest_.credential; }
  // Nobody else may write. Otherwise the changes merge with those of others.
  bool is_exclusive() const { return latest_.exclusive; }
  // The origin's state that the changes were made on.
  const Wcc::Before& base() const { return latest_.base; }
  // The origin's state, as far as the base and our own replays explain it.
  const Wcc::Before& known() const { return known_; }
  // What programs see.
  const link::DirtyAttributes& shown() const { return latest_.attributes; }
  // What each further record of this file repeats.
  const JournalRecord& latest() const { return latest_; }
  const ExtentMap& extents() const { return extents_; }
  const std::optional<Resize>& resize() const { return resize_; }
  // What the origin has from here on is no part of the file.
  uint64_t cut() const { return resize_ ? resize_->cut : UINT64_MAX; }
  // At most `most` ranges that cover all whose content differs from the origin's.
  std::vector<ByteRange> ranges(size_t most) const;

  // Sequence numbers of the journal.
  uint64_t first_sequence() const { return first_sequence_; }
  uint64_t last_sequence() const { return latest_.sequence; }
  uint64_t resize_sequence() const { return resize_sequence_; }
  // The records up to here are at the origin.
  uint64_t retired_to() const { return retired_to_; }
  uint64_t oldest_needed() const;
  bool is_clean() const { return void_to_ >= latest_.sequence; }
  // The last change is an append that the server has yet to place. It is the only piece from `append_sequence` on.
  bool has_append() const { return latest_.kind == JournalRecord::Kind::append && !is_clean(); }
  uint64_t append_sequence() const { return append_sequence_; }
  // So the file's size and mtime are only guesses, and whoever looks should wait. Not once the origin has refused.
  bool awaits_append() const { return has_append() && delivery_.failure() == Status::ok && !delivery_.has_lost(); }

  // It comes from the last run's journal, so the origin may have more of it than `known` says.
  bool is_recovered() const { return is_recovered_; }
  // Some of its records cannot be read, so none may be sent.
  bool is_damaged() const { return is_damaged_; }
  // This client has asked to remove it, and has no answer so far.
  bool is_being_removed() const { return is_being_removed_; }
  // For the note of its conflict.
  std::string reason() const;
  // How many replays the server has answered.
  uint64_t answers() const { return answers_; }

  // Lays the changes over the origin's attributes. False if another writer may have won, or it awaits an append.
  bool overlay(Attributes& attributes, Runtime& runtime);
  // A delayed change of its names or attributes has moved the ctime.
  void show_ctime(WallTime ctime) { latest_.attributes.ctime = known_.ctime = ctime; }
  // A change of ours that left the content alone has led to this state.
  void follow(const Attributes& origin) { known_ = Wcc::Before::of(origin); }
  void note_answer(const Wcc& change, Runtime& runtime);
  // The server has placed the append, and so has chosen the size and the times.
  void note_appended(const Attributes& origin) {
    latest_.attributes = {origin.size, origin.mtime, origin.ctime, origin.version};
  }
  void note_resize_sent() { resize_.reset(); }
  void note_damage() { is_damaged_ = true; }
  // Its create has been set aside, and its own conflict will stand for both.
  void note_unborn(std::string reason) { unborn_because_ = std::move(reason); }

 private:
  friend class DirtyFiles;

  // A write, a resize, new times, a removal, or the news that some are flushed.
  void apply(const JournalRecord& record, const RecordData& data, Instant now);
  void note_recovery(bool journal_lost_records, Version fresh);
  // Another writer has changed the file, as a merging model allows. Programs must notice.
  void merge(const Attributes& origin, Version fresh);

  Delivery delivery_;
  JournalRecord latest_;
  ExtentMap extents_;
  std::optional<Resize> resize_;
  Wcc::Before known_;
  uint64_t first_sequence_;
  uint64_t resize_sequence_ = 0;
  uint64_t append_sequence_ = 0;
  uint64_t first_resize_ = UINT64_MAX;  // The oldest record that `resize_` rests on.
  uint64_t void_to_ = 0;
  uint64_t retired_to_ = 0;
  uint64_t answers_ = 0;
  bool is_recovered_ = false;
  bool is_damaged_ = false;
  bool is_being_removed_ = false;
  std::string unborn_because_;
};

}  // namespace tailorfs
