#pragma once

#include "proxy-client/layers/delayed_writes.h"
#include "proxy-client/layers/recall_service.h"
#include "proxy-client/pending/names/delayed_names.h"

namespace tailorfs {

// The lowest ClientFileSystem. It offers each change to DelayedWrites or DelayedNames, and keeps those that go through
// in order with the delayed ones. All else is answered by the DirtyView.
class WriteBackLayer final : public FileSystemOf<WriteBackLayer, ClientFileSystem> {
 public:
  struct Parts {
    Link& link;
    CachedFiles& cache;
    Journal& journal;
    FileErrors& errors;
    DirtyFiles& dirty;
    DataFlusher& flusher;
    DirtyView& view;
    DelayedWrites& writes;
    DelayedNames& names;
    RecallService& recalls;
  };

  explicit WriteBackLayer(Parts parts) : parts_(parts) {}

  Task<Handle> root() override { return parts_.link.root(); }
  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Duration lifetime(const Handle& file) override { return parts_.cache.lifetime(file); }
  void attach(KernelCache* kernel) override { parts_.recalls.attach(kernel); }
  FileErrors& errors() override { return parts_.errors; }
  bool syncs_at_origin() const override { return parts_.writes.syncs_at_origin(); }

  Task<FileReply> serve(Caller caller, GetattrArgs args) { return getattr(caller, args.file, Use::open); }
  Task<LookupReply> serve(Caller caller, LookupArgs args) { return lookup(caller, std::move(args), Use::open); }
  Task<ReadReply> serve(Caller caller, ReadArgs args) { return parts_.view.read(caller, args); }
  Task<WriteReply> serve(Caller caller, WriteArgs args) { return parts_.writes.write(caller, std::move(args)); }
  Task<CommitReply> serve(Caller caller, CommitArgs args) { return parts_.writes.commit(caller, args); }
  Task<SetattrReply> serve(Caller caller, SetattrArgs args);
  Task<CreateReply> serve(Caller caller, CreateArgs args);
  Task<RemoveReply> serve(Caller caller, RemoveArgs args);
  Task<RenameReply> serve(Caller caller, RenameArgs args);
  Task<LinkReply> serve(Caller caller, LinkArgs args);
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    return parts_.view.pass(caller, std::move(args));
  }

 private:
  using Writer = FileErrors::Writer;
  // The file that a remove or a rename is about to take a name from.
  struct Victim {
    Status flushed = Status::ok;
    Handle doomed;  // Set if its delayed changes will go with it.
  };

  Task<LookupReply> look_up_to_open(Caller caller, LookupArgs args);
  // Delays a change of names or attributes, or else lets it go through.
  template <class Args>
  Task<typename Args::Reply> change(Caller caller, Args args, Writer writer);
  Task<CreateReply> go_through(Caller caller, CreateArgs args, Writer writer);
  Task<LinkReply> go_through(Caller caller, LinkArgs args, Writer writer);
  Task<SetattrReply> go_through(Caller caller, SetattrArgs args, Writer writer);
  Task<RemoveReply> go_through(Caller caller, RemoveArgs args, Writer writer);
  Task<RenameReply> go_through(Caller caller, RenameArgs args, Writer writer);
  Task<Status> prepare_to_replace_with(Caller caller, LookupArgs name, Writer writer);
  Task<Victim> prepare_to_remove(Caller caller, LookupArgs name, Writer writer);
  template <class Args>
  Task<typename Args::Reply> remove_name(Caller caller, Args args, Victim victim);

  Parts parts_;
};

}  // namespace tailorfs
