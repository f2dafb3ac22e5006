#pragma once

#include "proxy-client/names/name_log.h"
#include "proxy-client/writeback/conflicts.h"
#include "proxy-client/writeback/losses.h"
#include "proxy-client/writeback/replayer.h"

namespace tailorfs {

inline bool reaches(double share, uint64_t value, uint64_t mark) {
  return static_cast<double>(value) >= share * static_cast<double>(mark);
}

// Decides when delayed changes of content go, slows writers that outrun the link, and deals with refusals.
class Flusher {
 public:
  struct Limits {
    uint64_t journal_bytes = 0;
    Duration flush_after{};
  };

  Flusher(Runtime& runtime, Disk& disk, Link& link, Remote& remote, MetadataCache& metadata, BlockCache& blocks,
          Journal& journal, DirtyFiles& dirty, NameLog& names, Limits limits);
  void start();

  // Waits until another change may be delayed. False if it should go through instead.
  Task<bool> wait_for_room();
  // Call it after each delayed change.
  void note_growth();
  void hurry(const Handle& file);
  void hurry_all();

  // Waits until the file has no delayed change, or the origin refuses one. A change that is set aside as a conflict is
  // not delayed any more.
  Task<Status> make_clean(const Handle& file) { return flush_up_to(file, UINT64_MAX); }
  // The same, and then until no crash can bring the changes back on top of a newer one.
  Task<Status> make_clean_for_good(Handle file);
  // Only the changes up to a sequence number of the journal.
  Task<Status> flush_up_to(Handle file, uint64_t sequence);
  Task<Status> make_range_clean(Handle file, ByteRange range);
  // Waits until the server has answered one more replay of the file, or none is needed.
  Task<void> wait_for_verdict(DirtyFiles::Pointer file);
  // `names` is how their flush has ended. After a failure, files that wait for a name are left out.
  Task<Result<void>> flush_all(Result<void> names);

  // The file is gone, and its delayed changes with it.
  Task<void> discard(Handle file);
  // Collects the files that are discarded while it lives.
  struct DiscardWatch : ListNode {
    explicit DiscardWatch(Flusher& flusher) { flusher.discard_watches_.push_back(*this); }
    std::unordered_set<Handle> files;
  };
  // Hold it while a name is being removed: a replay that finds its file gone then waits to hear why.
  std::shared_ptr<void> expect_removal();
  Losses& losses() { return losses_; }
  Conflicts& conflicts() { return conflicts_; }

  void report(ClientStatus& status) const;

 private:
  uint64_t high_mark() const;
  bool is_past(double share_of_high_marks) const;
  Task<void> schedule_forever();
  Task<void> reclaim();
  Task<void> flush(DirtyFiles::Pointer file);
  Task<Status> set_aside(DirtyFiles::Pointer file, Status why);
  Task<Status> wait_until_flushed(DirtyFiles::Pointer file, uint64_t sequence);
  std::string path_of(const DirtyFile& file) const;

  Runtime& runtime_;
  Window& window_;
  MetadataCache& metadata_;
  Journal& journal_;
  DirtyFiles& dirty_;
  NameLog& names_;
  Limits limits_;
  Replayer replayer_;
  Conflicts conflicts_;
  size_t flushing_ = 0;
  size_t removals_ = 0;
  bool overdue_ = false;
  bool stuck_ = false;
  bool under_pressure_ = false;
  Losses losses_;
  ListNode discard_watches_;
  log::Trouble trouble_;
  Condition scheduled_;
  Scope scope_;
};

}  // namespace tailorfs
