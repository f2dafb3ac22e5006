#include "proxy-client/front/fuse_operations.h"

#include "proxy-client/front/fuse_attributes.h"

namespace tailorfs {

FuseOperations::FuseOperations(EventLoop& loop, ClientFileSystem& files, bool shared)
    : runtime_(loop),
      files_(files),
      shared_(shared),
      open_files_(loop, files, [this](const Handle& file, const Wcc& change) { on_change(file, change); }),
      invalidator_(loop, files, inodes_, open_files_) {}

FuseOperations::Presented FuseOperations::present(const FuseRequest& request, const Handle& file,
                                                  Attributes attributes) {
  Inode* inode = inodes_.find(file);
  if (inode != nullptr) {
    // The answer to a write may have overtaken these.
    inode->learn(attributes);
    attributes = inode->newest;
  }
  bool steady = open_files_.overlay(file, attributes);
  if (inode != nullptr) {
    // The kernel discards an answer that crossed an expiry.
    inode->kernel_size = invalidator_.crossed_recall(request) ? Inode::kUnknownSize : attributes.size;
    inode->shown_size = attributes.size;
    inode->kernel_ctime = attributes.ctime;
    if (has_old_pages(*inode)) steady = false;  // So that the next read comes to `getattr`.
  }
  return {to_stat(attributes), steady ? to_seconds(invalidator_.attribute_lifetime(request, file)) : 0};
}

bool FuseOperations::has_old_pages(const Inode& inode) const {
  return open_files_.is_open(inode.file) && !inode.pages.is(inode.newest.version);
}

void FuseOperations::on_change(const Handle& file, const Wcc& change) {
  Inode* inode = inodes_.find(file);
  if (inode == nullptr) return;
  inode->pages.follow(change);
  if (change.after) inode->learn(*change.after);
}

Task<Errno> FuseOperations::getattr(FuseRequest& request, Node node) {
  // Programs such as git note the mtime before they close, so it must be the final one.
  co_await open_files_.written(node.file);
  const FileReply reply = co_await files_.getattr(request.caller(), node.file, Use::browse);
  if (!reply.ok() || request.answered()) co_return to_errno(reply.status);

  // The kernel drops the pages by itself for a new size or mtime, but a new version need have neither. Our notification
  // makes it discard this answer, so a new size must get through without one.
  Inode& inode = *inodes_.find(node.id);
  inode.learn(reply.attributes.value());
  if (has_old_pages(inode) && inode.newest.size == inode.shown_size) {
    const Version version = inode.newest.version;
    const bool dropped = co_await invalidator_.drop_pages(node.id);
    if (request.answered()) co_return EINTR;
    if (dropped) inode.pages.reset(version);
  }
  const Presented shown = present(request, node.file, reply.attributes.value());
  request.answer(fuse_reply_attr, &shown.attributes, shown.lifetime);
  co_return 0;
}

Task<Errno> FuseOperations::setattr(FuseRequest& request, Node node, NewAttributes changes, OpenFile* open) {
  const Caller caller = open != nullptr && changes.size ? open->opener : request.caller();
  SetattrArgs args{.file = node.file, .changes = changes};
  SetattrReply reply = co_await change_attributes(caller, args);
  if (changes.mode && (reply.status == Status::not_owner || reply.status == Status::access)) {
    if (const bool clearing = co_await is_kernel_clearing_set_id(caller, args); clearing) {
      args.changes.mode.reset();
      reply = co_await change_attributes(caller, args);
    }
  }
  if (!reply.ok() || request.answered()) co_return to_errno(reply.status);
  const Presented shown = present(request, node.file, reply.wcc.after.value());
  request.answer(fuse_reply_attr, &shown.attributes, shown.lifetime);
  co_return 0;
}

Task<SetattrReply> FuseOperations::change_attributes(Caller caller, SetattrArgs args) {
  SetattrReply reply = co_await open_files_.setattr(caller, args);
  if (reply.ok()) on_change(args.file, reply.wcc);
  co_return reply;
}

// Before a write or a truncation the kernel clears the set-id bits in the writer's name, which only an owner may do.
// For anybody else the origin clears them, when the write arrives.
Task<bool> FuseOperations::is_kernel_clearing_set_id(Caller caller, SetattrArgs args) {
  if (!args.changes.size && !open_files_.is_writing(args.file, caller.credential.uid)) co_return false;
  const FileReply reply = co_await files_.getattr(caller, args.file, Use::browse);
  if (!reply.ok()) co_return false;
  const uint32_t old_mode = reply.attributes.value().mode;
  const uint32_t changed = old_mode ^ args.changes.mode.value();
  co_return changed != 0 && (changed & ~(old_mode & (S_ISUID | S_ISGID))) == 0;
}

Task<Errno> FuseOperations::readlink(FuseRequest& request, Node node) {
  const ReadlinkArgs args{node.file};
  const ReadlinkReply reply = co_await files_.call(request.caller(), args);
  if (reply.ok()) request.answer(fuse_reply_readlink, reply.target.c_str());
  co_return to_errno(reply.status);
}

Task<Errno> FuseOperations::statfs(FuseRequest& request, Node node) {
  const FsstatArgs args{node.file};
  const FsstatReply reply = co_await files_.call(request.caller(), args);
  if (!reply.ok()) co_return to_errno(reply.status);
  const struct statvfs result = to_statvfs(reply);
  request.answer(fuse_reply_statfs, &result);
  co_return 0;
}

// `open` may be released as soon as the request is answered, which happens early if the caller is killed.

Task<Errno> FuseOperations::read(FuseRequest& request, Node node, OpenFile* open, off_t offset, size_t size) {
  note_used(*open);
  const ReadArgs args{node.file, static_cast<uint64_t>(offset), static_cast<uint32_t>(size)};
  const ReadReply reply = co_await open_files_.read(open->opener, args);
  if (reply.ok()) request.answer(fuse_reply_buf, reply.data.data(), reply.data.size());
  co_return to_errno(reply.status);
}

// The kernel follows each write to an O_SYNC or O_DSYNC file with an fsync.
Task<Errno> FuseOperations::write(FuseRequest& request, Node node, OpenFile* open, off_t offset, Bytes data) {
  co_await open_files_.room();
  if (request.answered()) co_return EINTR;
  note_used(*open);
  if (const Errno error = open_files_.write(*open, offset, data.view())) co_return error;
  if (Inode* inode = inodes_.find(node.id)) inode->kernel_size = std::max(inode->kernel_size, offset + data.size());
  request.answer(fuse_reply_write, data.size());
  co_return 0;
}

Task<Errno> FuseOperations::sync(FuseRequest& request, Node node, OpenFile* open) {
  co_await open_files_.committed(node.file);
  co_return request.answered() ? EINTR : open_files_.report(*open);
}

}  // namespace tailorfs
