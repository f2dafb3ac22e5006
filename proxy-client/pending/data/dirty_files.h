#pragma once

#include <unordered_map>
#include <unordered_set>

#include "common/base/lru.h"
#include "proxy-client/pending/data/dirty_file.h"
#include "proxy-client/pending/journal/journal.h"

namespace tailorfs {

// Every file with delayed changes to its content, kept in step with the journal.
class DirtyFiles {
 public:
  using Pointer = std::shared_ptr<DirtyFile>;

  // Collects the files that are discarded while it lives.
  struct DiscardWatch : ListNode {
    explicit DiscardWatch(DirtyFiles& dirty) { dirty.discard_watches_.push_back(*this); }
    std::unordered_set<Handle> files;
  };

  DirtyFiles(Runtime& runtime, Journal& journal) : runtime_(runtime), journal_(journal) {}

  // Takes each record about content that the journal has recovered. Then call `finish_recovery`.
  void recover(const JournalRecord& record, const RecordData& data);
  void finish_recovery();
  // It is told of each file that is here now, and of each that comes later.
  void set_observer(std::function<void(const Pointer&)> on_new_file);

  Pointer find(const Handle& file) const;
  bool contains(const Pointer& file) const { return find(file->handle()) == file; }
  const std::unordered_map<Handle, Pointer>& all() const { return files_; }
  bool has_resized(const RequestId& request) { return resizes_.find(request) != nullptr; }
  bool needs_records_before(uint64_t sequence) const;
  uint64_t bytes() const { return bytes_; }
  size_t pieces() const { return pieces_; }

  // Appends a write, a resize or new times, without a sync.
  Result<void> add(JournalRecord record, std::string_view data);
  // So that a removal whose answer a crash has lost is not taken for another writer's. It appends without a sync, and
  // says whether it did.
  bool note_removal(const Handle& file, bool is_asked_for);
  // Forgets a range that is at the origin, though a crash may bring it back.
  void erase_range(DirtyFile& file, ByteRange range);
  // The file's changes up to `sequence` are at the origin, or in a conflict. It waits for one sync of the journal.
  Task<void> retire(Pointer file, uint64_t sequence);
  // Call it once none of the file's work is unsent.
  void remove(const Pointer& file);
  // The file is gone, and its changes with it, unless they have lost. It appends without a sync, and says whether it
  // did.
  bool discard(const Handle& file);

  // Notified when a file leaves or shrinks, or a try to send it ends.
  Condition changed;

 private:
  static constexpr size_t kResizesKept = 4096;

  void apply(const JournalRecord& record, const RecordData& data);
  void add_progress(const JournalRecord& record);
  void count(const DirtyFile& file, int sign);

  Runtime& runtime_;
  Journal& journal_;
  std::unordered_map<Handle, Pointer> files_;
  std::function<void(const Pointer&)> on_new_file_;
  Lru<RequestId, bool> resizes_{kResizesKept};
  ListNode discard_watches_;
  uint64_t bytes_ = 0;
  size_t pieces_ = 0;
};

}  // namespace tailorfs
