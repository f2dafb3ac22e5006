#pragma once

#include "proxy-client/front/fuse/kernel_view.h"

namespace tailorfs {

// The requests that read and change a file's attributes and content.
class FuseContent : public FuseHandlers {
 public:
  using FuseHandlers::FuseHandlers;

  // The kernel names an open when it asks in order to read or to seek, and none for stat or fstat.
  Task<Errno> getattr(FuseRequest& request, FuseNode node, bool is_for_open);
  Task<Errno> setattr(FuseRequest& request, FuseNode node, NewAttributes changes, OpenFile* open);
  Task<Errno> readlink(FuseRequest& request, FuseNode node);
  Task<Errno> statfs(FuseRequest& request, FuseNode node);
  Task<Errno> read(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, size_t size);
  Task<Errno> write(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, Bytes data, int flags);
  Task<Errno> page_out(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, Bytes data);
  Task<Errno> sync(FuseRequest& request, FuseNode node, OpenFile* open);
  Task<Errno> sync_folder(FuseRequest& request, FuseNode node);

 private:
  bool has_unwritten(const FuseNode& node) const;
  bool is_bystander(const FuseRequest& request, const FuseNode& node);
  // No offset means an append.
  Task<Errno> take_write(FuseRequest& request, FuseNode node, OpenFile* open, std::optional<off_t> offset, Bytes data);
  Task<bool> is_kernel_clearing_set_id(Caller caller, SetattrArgs args, uint32_t mode);
};

}  // namespace tailorfs
