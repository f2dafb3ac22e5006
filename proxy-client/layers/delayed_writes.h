#pragma once

#include "common/async/keyed_locks.h"
#include "proxy-client/layers/dirty_view.h"
#include "proxy-client/pending/names/name_flusher.h"
#include "proxy-client/pending/names/name_grants.h"

namespace tailorfs {

// Takes changes of content into the journal where the model allows, and otherwise lets them go through to the server.
//
// A file's changes are either all delayed or all go through, so none can overtake another: a change that goes through
// flushes the file first, and delaying starts only when none is on its way.
class DelayedWrites {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    MetadataCache& metadata;
    BlockCache& blocks;
    CachedFiles& cache;
    Journal& journal;
    FileErrors& errors;
    DirtyFiles& dirty;
    DataFlusher& flusher;
    NameFlusher& name_flusher;
    NameGrants& grants;
    DirtyView& view;
  };

  DelayedWrites(Parts parts, bool may_delay);

  bool syncs_at_origin() const { return parts_.journal.is_until_sync() && delays(); }

  Task<WriteReply> write(Caller caller, WriteArgs args);
  Task<CommitReply> commit(Caller caller, CommitArgs args);
  // Nothing unless the SETATTR only resizes, and that has been delayed.
  Task<std::optional<SetattrReply>> try_to_delay(Caller caller, SetattrArgs args, FileErrors::Writer writer);
  Task<SetattrReply> go_through(Caller caller, SetattrArgs args, FileErrors::Writer writer);
  // Flushes the file, so that a change may go through. It fails too if a fence refuses the writer.
  Task<Status> make_clean_for_change(Handle file, FileErrors::Writer writer);

 private:
  using Delay = ClientConsistency::Delay;
  // A resize if it has a size, and a write otherwise.
  struct Edit {
    Handle file;
    std::optional<uint64_t> new_size;
    uint64_t offset = 0;
    Bytes data;
  };
  static constexpr Duration kRefusalPause = 1s;

  bool delays() const { return may_delay_ && parts_.cache.model().best_delay() != Delay::never; }
  Delay delay_for(const Caller& caller, const Handle& file);
  bool has_append(const Handle& file) const;
  Task<std::optional<Wcc>> delay(Caller caller, Edit edit, FileErrors::Writer writer);
  std::optional<Wcc> record(const Caller& caller, const Edit& edit);
  Task<Status> sync_journal(Caller caller, Handle file, FileErrors::Writer writer);
  Task<Status> make_stable(Caller caller, Handle file, FileErrors::Writer writer);
  bool needs_flush_first(const SetattrArgs& args);

  Parts parts_;
  bool may_delay_;
  Verifier verifier_;  // While we delay, no write that goes through is unstable, so only a restart of ours loses any.
  KeyedLocks<Handle> changing_;                                    // Shared by changes that go through.
  Expiring<Handle> refused_{parts_.runtime, kRefusalPause, 4096};  // A write delegation.
};

}  // namespace tailorfs
