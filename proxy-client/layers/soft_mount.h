#pragma once

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/link/link.h"

namespace tailorfs {

// Makes a soft mount of the files below: a call that has waited out `limit` with no link is cancelled, and answers
// Status::timed_out. Nothing below ever sees that status, so what has been taken stays, and is sent when it can be.
class SoftMount final : public FileSystemOf<SoftMount, ClientFileSystem> {
 public:
  SoftMount(Link& link, ClientFileSystem& below, Duration limit) : link_(link), below_(below), limit_(limit) {}

  // Whether, since this was last asked, a change has been cancelled that the server may have made all the same.
  bool take_doubt() { return std::exchange(has_doubt_, false); }

  Task<Handle> root() override { return below_.root(); }
  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Duration lifetime(const Handle& file) override { return below_.lifetime(file); }
  void attach(KernelCache* kernel) override { below_.attach(kernel); }
  bool has_lost(const Handle& file) override { return below_.has_lost(file); }
  void forget_loss(const Handle& file) override { below_.forget_loss(file); }
  void note_lost_write(const Handle& file, Status why) override { below_.note_lost_write(file, why); }
  bool holds_whole_files() const override { return below_.holds_whole_files(); }
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override;
  Task<bool> within_limit(Task<void> work) override;
  FileSystem& without_limit() override { return below_; }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args);

 private:
  template <class R>
  Task<R> limited(Task<R> call, bool changes = false);

  Link& link_;
  ClientFileSystem& below_;
  Duration limit_;
  bool has_doubt_ = false;
};

}  // namespace tailorfs
