#pragma once

#include "proxy-client/cache/metadata_cache.h"
#include "proxy-client/layers/identity_layer.h"
#include "proxy-client/layers/layer.h"
#include "proxy-client/layers/program_call.h"

namespace tailorfs {

// Counts and times each call of a front, notes what it waits for, and tells the client's owner of it: every call for
// the access log, and the writes that failed. It changes no call and no reply.
class CallStats final : public FileSystemOf<CallStats, Layer> {
 public:
  CallStats(Runtime& runtime, Link& link, MetadataCache& metadata, IdentityLayer& identity, ClientLocks& locks,
            const ClientOptions& options);

  void report(ClientStatus& status) const;

  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override;
  Task<void> attend(CallLabel label, Task<void> work) override;
  ClientLocks* locks() override { return &locks_; }
  FileSystem& without_limit() override { return unawaited_; }
  void note_lost_write(const Handle& file, Status why) override;

  Task<link::Empty> serve(link::WaitsArgs news);
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args, Use use = Use::open, bool is_awaited = true);

 private:
  struct Unawaited final : FileSystemOf<Unawaited> {
    explicit Unawaited(CallStats& stats) : owner(stats) {}
    Task<Handle> root() override { return owner.root(); }
    template <class Args>
    Task<typename Args::Reply> serve(Caller caller, Args args) {
      return owner.serve(caller, std::move(args), Use::open, false);
    }
    CallStats& owner;
  };

  ClientFileSystem& below() const override { return below_; }
  void note_lost(const Handle& file, Status why, std::optional<uint32_t> writer);
  std::string path_of(const Handle& file);
  template <class Args>
  std::vector<std::string> paths_in(const Args& args);

  Runtime& runtime_;
  MetadataCache& metadata_;
  IdentityLayer& below_;
  ClientLocks& locks_;
  std::function<void(const AccessRecord&)> on_access_;
  bool notes_lost_writes_;
  OperationCounts counts_;
  uint64_t bytes_read_ = 0;
  uint64_t bytes_written_ = 0;
  HitCount metadata_calls_;
  HitCount data_calls_;
  WaitBoard board_;
  ProgramCall::Parts call_parts_;
  Unawaited unawaited_{*this};
};

}  // namespace tailorfs
