#pragma once

#include "common/async/keyed_locks.h"
#include "proxy-client/names/delayed_names.h"

namespace tailorfs {

// The top of the cache: delays the changes that the model allows, and lays them over what the cache below shows.
//
// A file's changes are either all delayed or all go through, so none can overtake another: a change that goes through
// flushes the file first, and delaying starts only when none is on its way.
class DelayedFiles final : public FileSystemOf<DelayedFiles, ClientFileSystem>, public Revocable {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    MetadataCache& metadata;
    BlockCache& blocks;
    CachedFiles& cache;
    Journal& journal;
    DirtyFiles& dirty;
    Flusher& flusher;
    NameLog& name_log;
    NameFlusher& name_flusher;
    DelayedNames& names;
  };

  DelayedFiles(Parts parts, bool may_delay);

  Task<Handle> root() override { return parts_.link.root(); }
  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Duration lifetime(const Handle& file) override { return parts_.cache.lifetime(file); }
  void attach(KernelCache* kernel) override { kernel_ = kernel; }
  bool has_lost(const Handle& file) override { return parts_.flusher.losses().has(file); }
  void forget_loss(const Handle& file) override { parts_.flusher.losses().erase(file); }

  Task<FileReply> serve(Caller caller, GetattrArgs args) { return getattr(caller, args.file, Use::open); }
  Task<LookupReply> serve(Caller caller, LookupArgs args) { return lookup(caller, std::move(args), Use::open); }
  Task<ReadReply> serve(Caller caller, ReadArgs args);
  Task<WriteReply> serve(Caller caller, WriteArgs args);
  Task<CommitReply> serve(Caller caller, CommitArgs args);
  Task<SetattrReply> serve(Caller caller, SetattrArgs args);
  Task<CreateReply> serve(Caller caller, CreateArgs args);
  Task<RemoveReply> serve(Caller caller, RemoveArgs args) { return change(caller, std::move(args)); }
  Task<RenameReply> serve(Caller caller, RenameArgs args) { return change(caller, std::move(args)); }
  Task<LinkReply> serve(Caller caller, LinkArgs args) { return change(caller, std::move(args)); }
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    return pass(caller, std::move(args));
  }

  Task<void> revoke(link::RecallArgs files) override;
  Task<void> revoke_all() override;
  Task<void> forget_in_kernel();
  link::ReclaimArgs claims() const override;
  Task<Result<void>> flush_all();

  // The server's calls.
  Task<link::Empty> serve(link::RecallArgs args);
  Task<link::FlushReply> serve(link::FlushArgs args);
  uint64_t recalls() const { return recalls_; }

 private:
  // The file that a remove or a rename is about to take a name from.
  struct Victim {
    Status flushed = Status::ok;
    Handle doomed;  // Set if its delayed changes will go with it.
  };

  using Delay = ClientConsistency::Delay;
  static constexpr Duration kRefusalPause = 1s;

  // Serves a call from below, and lays the delayed changes over its attributes.
  template <class Args, class... Extra>
  Task<typename Args::Reply> pass(Caller caller, Args args, Extra... extra);
  DirtyFiles::Pointer overlay(const Handle& file, Attributes& attributes);
  // Delays a change of names or attributes, or else lets it go through.
  template <class Args>
  Task<typename Args::Reply> change(Caller caller, Args args);
  Task<CreateReply> go_through(Caller caller, CreateArgs args) { return pass(caller, std::move(args)); }
  Task<LinkReply> go_through(Caller caller, LinkArgs args) { return pass(caller, std::move(args)); }
  Task<RemoveReply> go_through(Caller caller, RemoveArgs args);
  Task<RenameReply> go_through(Caller caller, RenameArgs args);
  Task<SetattrReply> go_through(Caller caller, SetattrArgs args);
  template <class Args>
  Task<typename Args::Reply> remove_name(Caller caller, Args args, Victim victim);
  Task<ReadReply> read_dirty(Caller caller, ReadArgs args, Attributes attributes, DirtyFiles::Pointer file);

  bool delays() const { return may_delay_ && parts_.cache.model().best_delay() != Delay::never; }
  Delay delay_for(const Caller& caller, const Handle& file);
  Task<std::optional<Wcc>> try_to_delay(Caller caller, Handle file, std::optional<uint64_t> new_size, uint64_t offset,
                                        Bytes data);
  std::optional<Wcc> record(const Caller& caller, const Handle& file, std::optional<uint64_t> new_size, uint64_t offset,
                            const Bytes& data);
  // Both fail if the file has lost delayed changes; see Losses. `began` is when the caller came.
  Task<Status> make_stable(Handle file, Instant began);
  Task<Status> make_clean_for_change(Handle file, Instant began);
  bool has_unsettled_files() const;
  Task<Status> flush_named(Caller caller, LookupArgs name);
  Task<Victim> prepare_to_remove(Caller caller, LookupArgs name);
  bool needs_flush_first(const SetattrArgs& args);

  Parts parts_;
  bool may_delay_;
  Verifier verifier_;  // While we delay, no write that goes through is unstable, so only a restart of ours loses any.
  KeyedLocks<Handle> changing_;                                    // Shared by changes that go through.
  Expiring<Handle> refused_{parts_.runtime, kRefusalPause, 4096};  // A write delegation.
  Instant journal_paused_until_;
  KernelCache* kernel_ = nullptr;
  uint64_t recalls_ = 0;
};

}  // namespace tailorfs
