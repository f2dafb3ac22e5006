#pragma once

#include "proxy-client/layers/layer.h"
#include "proxy-client/link/link.h"

namespace tailorfs {

// Makes a soft mount of the files below: a call that has waited out `limit` with no link is cancelled, and answers
// Status::timed_out. Nothing below ever sees that status, so what has been taken stays, and is sent when it can be.
class SoftMount final : public FileSystemOf<SoftMount, Layer> {
 public:
  SoftMount(Link& link, ClientFileSystem& files, Duration limit) : link_(link), below_(files), limit_(limit) {}

  // Whether, since this was last asked, a change has been cancelled that the server may have made all the same.
  bool take_doubt() { return std::exchange(has_doubt_, false); }

  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override;
  Task<bool> within_limit(Task<void> work) override;
  Task<void> attend(CallLabel label, Task<void> work) override { return below_.attend(label, std::move(work)); }
  FileSystem& without_limit() override { return below_.without_limit(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args);

 private:
  ClientFileSystem& below() const override { return below_; }
  template <class R>
  Task<R> limited(Task<R> call, bool changes = false);

  Link& link_;
  ClientFileSystem& below_;
  Duration limit_;
  bool has_doubt_ = false;
};

}  // namespace tailorfs
