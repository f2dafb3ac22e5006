#pragma once

#include "proxy-client/pending/conflicts/conflict_store.h"
#include "proxy-client/pending/data/name_order.h"
#include "proxy-client/pending/data/replayer.h"
#include "proxy-client/pending/journal/saved_errors.h"

namespace tailorfs {

// Takes each file's delayed content to the origin, or into a conflict, when the scheduler says so.
class DataFlusher {
 public:
  struct Parts {
    Runtime& runtime;
    Remote& remote;
    Window& window;
    MetadataCache& metadata;
    BlockCache& blocks;
    Journal& journal;
    Scheduler& scheduler;
    ConflictStore& conflicts;
    SavedErrors& errors;
    DirtyFiles& dirty;
    NameOrder& names;
  };

  // The journal must be recovered.
  explicit DataFlusher(Parts parts);

  Scheduler::Lane& lane() { return lane_; }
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
  // Waits until the server has answered one more replay of the file, or none is needed; or has placed its append.
  Task<void> wait_for_verdict(DirtyFiles::Pointer file);
  // `names` is how their flush has ended. After a failure, files that wait for a name are left out.
  Task<Result<void>> flush_all(Result<void> names);

  // Hold it while a name is being removed: a replay that finds its file gone then waits to hear why.
  std::shared_ptr<void> expect_removal();

  void report(ClientStatus& status) const;

 private:
  double load() const;
  void enlist(const DirtyFiles::Pointer& file);
  Task<void> attempt(std::shared_ptr<Replayer> replayer);
  Task<void> send(Replayer* replayer);
  Task<void> set_aside(DirtyFiles::Pointer file);
  Task<Status> wait_until_flushed(DirtyFiles::Pointer file, uint64_t sequence);
  std::string path_of(const DirtyFile& file) const;

  Parts parts_;
  Semaphore unhurried_{1};
  std::unordered_map<const DirtyFile*, std::weak_ptr<Replayer>> replayers_;  // The lane's jobs own them.
  size_t removals_ = 0;
  Scheduler::Lane lane_{parts_.scheduler, [this] { return load(); }};
};

}  // namespace tailorfs
