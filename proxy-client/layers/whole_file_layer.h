#pragma once

#include "proxy-client/layers/layer.h"
#include "proxy-client/pending/copies/copies.h"

namespace tailorfs {

// Serves files from whole local copies, under a model that asks for them. Otherwise it passes every call on.
//
// A front that knows of opens uses `open_copy`. For NFSv3 they are inferred: a reply that shows a new version is an
// open, the first READ or WRITE after it fetches the file, and a stable WRITE, a COMMIT or a new size is a close.
class WholeFileLayer final : public FileSystemOf<WholeFileLayer, Layer> {
 public:
  WholeFileLayer(Link& link, Copies& copies, ClientFileSystem& blocks)
      : link_(link),
        copies_(copies),
        table_(copies.table()),
        flusher_(copies.flusher()),
        unstable_(copies.unstable_writes()),
        below_(blocks) {}

  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Duration lifetime(const Handle& file) override { return opens_copies() ? Duration() : below_.lifetime(file); }
  bool opens_copies() const override { return table_.are_wanted(); }
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override;

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    return table_.are_in_use() ? through_copies(caller, std::move(args)) : below_.call(caller, std::move(args));
  }

 private:
  class Opened;

  ClientFileSystem& below() const override { return below_; }
  template <class Args>
  Task<typename Args::Reply> overlaid(Args args, Task<typename Args::Reply> answering);
  template <class Args>
  Task<typename Args::Reply> settled(Caller caller, Args args, Task<typename Args::Reply> answering);
  template <class Args>
  Task<typename Args::Reply> through_copies(Caller caller, Args args);
  Task<CreateReply> through_copies(Caller caller, CreateArgs args);
  Task<ReadReply> through_copies(Caller caller, ReadArgs args);
  Task<WriteReply> through_copies(Caller caller, WriteArgs args);
  Task<CommitReply> through_copies(Caller caller, CommitArgs args);
  Task<SetattrReply> through_copies(Caller caller, SetattrArgs args);

  // `right` is may::read or may::modify. Gives no copy if the call should be passed on.
  Task<Copies::Got> copy_for(Caller caller, Handle file, uint32_t right);
  Task<Status> permit(Caller caller, Handle file, uint32_t right);
  Task<Status> close(CopyPointer copy);
  Task<Status> resize_and_close(Caller caller, CopyPointer copy, uint64_t size);

  Link& link_;
  Copies& copies_;
  CopyTable& table_;
  CopyFlusher& flusher_;
  UnstableWrites& unstable_;
  ClientFileSystem& below_;
};

}  // namespace tailorfs
