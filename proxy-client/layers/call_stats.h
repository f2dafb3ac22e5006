#pragma once

#include "proxy-client/cache/metadata_cache.h"
#include "proxy-client/layers/identity_layer.h"

namespace tailorfs {

// Counts and times each call of a front, and tells the client's owner of it: every call for the access log, and the
// writes that failed. It changes no call and no reply, and must pass on every member of ClientFileSystem.
class CallStats final : public FileSystemOf<CallStats, ClientFileSystem> {
 public:
  CallStats(Runtime& runtime, MetadataCache& metadata, IdentityLayer& below, const ClientOptions& options);

  void report(ClientStatus& status) const;

  Task<Handle> root() override { return below_.root(); }
  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Duration lifetime(const Handle& file) override { return below_.lifetime(file); }
  void attach(KernelCache* kernel) override { below_.attach(kernel); }
  bool has_lost(const Handle& file) override { return below_.has_lost(file); }
  void forget_loss(const Handle& file) override { below_.forget_loss(file); }
  void note_lost_write(const Handle& file, Status why) override;
  bool holds_whole_files() const override { return below_.holds_whole_files(); }
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override;

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args, Use use = Use::open);

 private:
  std::string path_of(const Handle& file);
  template <class Args>
  std::vector<std::string> paths_in(const Args& args);

  Runtime& runtime_;
  MetadataCache& metadata_;
  IdentityLayer& below_;
  std::function<void(const AccessRecord&)> on_access_;
  std::function<void(const std::string&, Status)> on_lost_write_;
  OperationCounts counts_;
  uint64_t bytes_read_ = 0;
  uint64_t bytes_written_ = 0;
};

}  // namespace tailorfs
