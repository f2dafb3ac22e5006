#pragma once

#include "proxy-client/pending/copies/copies.h"
#include "proxy-client/pending/data/data_flusher.h"
#include "proxy-client/pending/names/name_log.h"

namespace tailorfs {

// Makes data follow locks: it goes to the origin before a lock leaves this client, and is fresh when one has come.
//
// A lock guards its own file, and the "-journal" and "-wal" that SQLite keeps beside it. One on a "-shm" file stands
// for its database. Any other
// file follows as far as the model allows, since its queued and merging writes are sent too, and a poll is made.
class GuardedData {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    MetadataCache& metadata;
    CachedFiles& cache;
    Journal& journal;
    FileErrors& errors;
    DirtyFiles& dirty;
    DataFlusher& flusher;
    NameLog& names;
    Copies& copies;
  };

  explicit GuardedData(Parts parts);

  void attach(FrontData& front) { fronts_.push_back(&front); }
  // No `publish` may be under way.
  void detach(FrontData& front) { std::erase(fronts_, &front); }

  // Empty if the cache does not know.
  link::EntryRef place_of(const Handle& file);
  LockSharing sharing_of(const link::EntryRef& place) const;
  std::string path_of(const Handle& file);
  // Whether its create has not left this client, so that no other can know it.
  bool is_unborn(const Handle& file);

  // The rest takes a locked file with the place where it was last seen.
  //
  // Returns once what has been written so far is at the origin, or in a conflict.
  Task<void> publish(Handle file, link::EntryRef place);
  Task<Status> refresh(Handle file, link::EntryRef place);
  // Whether an open has a whole copy that a new open would not get.
  bool has_old_copies(const Handle& file) const;

  bool has_unsent(const Handle& file, const link::EntryRef& place);
  // Whether some of it would land on top of another writer's work, where the rest would become a conflict.
  bool has_unchecked(const Handle& file, const link::EntryRef& place);
  // What is unsent becomes a conflict, and the opens of those files can change them no more.
  void give_up(const Handle& file, const link::EntryRef& place);

 private:
  std::vector<Handle> guarded_by(const Handle& file, const link::EntryRef& place);
  std::vector<CopyPointer> dirty_copies(std::span<const Handle> files);
  Task<bool> flush(std::vector<Handle> guarded, Handle folder);
  Task<void> flush_data(Handle file, uint64_t sequence, bool* has_failed);
  bool refuses(const Handle& file, const Caller& caller);

  Parts parts_;
  std::vector<FrontData*> fronts_;
  std::vector<CopyPointer> given_up_;  // Until they are conflicts.
};

}  // namespace tailorfs
