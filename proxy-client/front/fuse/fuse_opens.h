#pragma once

#include "proxy-client/front/fuse/kernel_view.h"

namespace tailorfs {

// The requests that open and close files. An open checks permissions, and brings the kernel's cache up to date.
class FuseOpens : public FuseHandlers {
 public:
  using FuseHandlers::FuseHandlers;

  void set_mount_id(std::optional<uint64_t> id) { mount_id_ = id; }

  Task<Errno> open(FuseRequest& request, FuseNode node, int flags);
  Task<Errno> create(FuseRequest& request, FuseNode directory, CreateArgs args, int flags);
  Task<Errno> opendir(FuseRequest& request, FuseNode node);
  Task<Errno> access(FuseRequest& request, FuseNode node, int mask);
  Task<Errno> flush(FuseRequest& request, FuseNode node, OpenFile* open, bool has_unlocked);
  void release(NodeId node, OpenFile& open);

 private:
  Errno walk_again(FuseRequest& request, Use use);
  Task<Errno> revalidate(FuseRequest& request, FuseNode node, bool needs_size);
  Task<bool> names_hold(Caller caller, FuseNode node, std::vector<Inode::Name> names);
  Task<Errno> permit_and_start(FuseRequest& request, OpenFile* open, int flags);
  Task<Errno> open_existing(FuseRequest& request, FuseNode directory, std::string name, int flags);
  Errno answer_create(FuseRequest& request, const fuse_entry_param& entry, OpenFile& open, int flags);
  fuse_file_info describe_open(const FuseRequest& request, NodeId node, OpenFile& open, int flags);
  bool has_other_descriptors(const FuseRequest& request, const OpenFile& open) const;

  std::optional<uint64_t> mount_id_;
  std::unordered_map<const OpenFile*, pid_t> openers_;  // Of writable copies.
};

}  // namespace tailorfs
