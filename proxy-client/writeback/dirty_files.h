#pragma once

#include <unordered_map>
#include <unordered_set>

#include "common/base/lru.h"
#include "proxy-client/writeback/dirty_file.h"

namespace tailorfs {

// Every file with delayed changes, kept in step with the journal.
class DirtyFiles {
 public:
  using Pointer = std::shared_ptr<DirtyFile>;

  DirtyFiles(Runtime& runtime, Journal& journal) : runtime_(runtime), journal_(journal) {}

  // `others` sees the records that are not about content.
  Task<Result<void>> recover(Journal::Visitor others);

  Pointer find(const Handle& file) const;
  bool contains(const Pointer& file) const { return find(file->record.file) == file; }
  const std::unordered_map<Handle, Pointer>& all() const { return files_; }

  // Appends a write, a resize or new times, without a sync.
  Result<void> add(JournalRecord record, std::string_view data);
  // So that a removal whose answer a crash has lost is not taken for another writer's. It appends without a sync.
  void note_removal(const Handle& file, bool is_asked_for);
  // The file's changes up to `sequence` are at the origin, or no longer wanted. The file leaves once none is left and
  // a crash cannot bring any back, unless the journal is broken.
  Task<void> retire(Pointer file, uint64_t sequence);
  // Forgets a range that is at the origin, though a crash may bring it back.
  void erase_range(DirtyFile& file, ByteRange range);
  // Whether a crash could bring back flushed changes to the file, because the journal was too broken to note that.
  bool may_come_back(const Handle& file) const;
  bool may_any_come_back() const { return journal_.is_broken() && !unnoted_.empty(); }
  // A broken journal has everything flushed, and is then deleted. This wakes those who do that, and waits a moment.
  Task<void> press_for_empty_journal();
  bool has_resized(const RequestId& request) { return resizes_.find(request) != nullptr; }

  uint64_t bytes() const { return bytes_; }
  size_t pieces() const { return pieces_; }
  // Notified when a file comes, leaves or shrinks.
  Condition changed;

 private:
  static constexpr size_t kResizesKept = 4096;

  void apply(const JournalRecord& record, const Journal::Place& place);
  void count(const DirtyFile& file, int sign);

  Runtime& runtime_;
  Journal& journal_;
  std::unordered_map<Handle, Pointer> files_;
  Lru<RequestId, bool> resizes_{kResizesKept};
  std::unordered_set<Handle> unnoted_;
  uint64_t bytes_ = 0;
  size_t pieces_ = 0;
};

}  // namespace tailorfs
