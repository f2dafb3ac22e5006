#include "proxy-client/front/fuse/fuse_content.h"

#include <fcntl.h>

#include <algorithm>

#include "proxy-client/front/fuse/descriptors.h"
#include "proxy-client/front/posix/kernel_types.h"

namespace tailorfs {

bool FuseContent::has_unwritten(const FuseNode& node) const {
  Attributes unused;
  return !open_files_.overlay(node.file, unused);
}

// Whether the file has queued writes, and the caller is not one of its writers.
bool FuseContent::is_bystander(const FuseRequest& request, const FuseNode& node) {
  if (request.answered() || !has_unwritten(node)) return false;
  const Inode& inode = *inodes_.find(node.id);
  const bool has_opened = std::ranges::count(inode.page_outs.users(), request.thread()) > 0;
  return !has_opened && !may_write_to(request.thread(), inode.newest.file_id);
}

Task<Errno> FuseContent::getattr(FuseRequest& request, FuseNode node, bool is_for_open) {
  // Programs such as git note the mtime before they close, so a writer must get the final one. Others need not wait for
  // the link: they get the size that the queued writes will give, and the present time.
  const bool waits = is_for_open || !is_bystander(request, node);
  if (waits) {
    if (const Errno error = co_await open_files_.written(node.file)) co_return error;
  }
  const Inode* open = inodes_.find(node.id);
  const bool has_copy = open != nullptr && !open->copies.empty();
  Result<Attributes> attributes = has_copy ? open->copies[0]->attributes() : Attributes();
  if (!has_copy) attributes = co_await stat_file(files_, request.caller(), node.file, Use::browse);
  if (!attributes || request.answered()) co_return attributes.error().code;

  // The kernel drops a file's pages by itself when it sees a new size or mtime. A new version may have neither, so we
  // drop them. But that makes the kernel discard this answer, so we do it only if the size is unchanged.
  Inode& inode = *inodes_.find(node.id);
  inode.learn(*attributes);
  if (view_.has_old_pages(inode) && inode.newest.size == inode.shown_size) {
    const Version version = inode.newest.version;
    const bool dropped = co_await invalidator_.drop_pages(node.id);
    if (request.answered()) co_return EINTR;
    if (dropped) inode.pages.reset(version);
  }
  KernelView::Presented shown = view_.present(request, node, *attributes);
  if (!waits && has_unwritten(node)) {
    const struct stat now = to_stat({.mtime = runtime_.wall_time()});
    shown.attributes.st_mtim = shown.attributes.st_ctim = now.st_mtim;
  }
  request.answer(fuse_reply_attr, &shown.attributes, shown.lifetime);
  co_return 0;
}

Task<Errno> FuseContent::setattr(FuseRequest& request, FuseNode node, NewAttributes changes, OpenFile* open) {
  const Caller caller = open != nullptr && changes.size ? open->opener : request.caller();
  if (open != nullptr && open->copy && changes.size) {
    if (const Errno error = co_await open_files_.room(*open)) co_return error;
    if (request.answered()) co_return EINTR;
    inodes_.find(node.id)->pages.reset(Version::none);
    const Status resized = open->copy->resize(*std::exchange(changes.size, std::nullopt));
    if (resized != Status::ok) co_return to_errno(resized);
    if (!changes.mode) co_return co_await getattr(request, node, true);
  }
  if (open != nullptr && changes.size && open_files_.is_stopped(*open)) co_return open_files_.report(*open);
  // An NFS origin lets an owner truncate whatever the mode, since it may be through a file that is open.
  if (open == nullptr && changes.size) {
    if (const Errno error = co_await open_files_.permit(caller, node.file, may::modify)) co_return error;
  }
  SetattrArgs args{.file = node.file, .changes = changes};
  Result<Attributes> after = co_await open_files_.setattr(caller, args);
  if (changes.mode && (after.error().code == EPERM || after.error().code == EACCES)) {
    if (const bool clearing = co_await is_kernel_clearing_set_id(caller, args, *changes.mode); clearing) {
      args.changes.mode.reset();
      after = co_await open_files_.setattr(caller, args);
    }
  }
  if (!after || request.answered()) co_return after.error().code;
  if (const auto& copies = inodes_.find(node.id)->copies; !copies.empty() && !copies[0]->is_current())
    copies[0]->follow(args.changes, *after);
  const KernelView::Presented shown = view_.present(request, node, *after);
  request.answer(fuse_reply_attr, &shown.attributes, shown.lifetime);
  co_return 0;
}

// Before a write or a truncation the kernel clears the set-id bits in the writer's name, which only an owner may do.
// For anybody else the origin clears them, when the write arrives.
Task<bool> FuseContent::is_kernel_clearing_set_id(Caller caller, SetattrArgs args, uint32_t mode) {
  if (!args.changes.size && !open_files_.is_writing(args.file, caller.credential.uid)) co_return false;
  const Result<Attributes> old = co_await stat_file(files_, caller, args.file, Use::browse);
  if (!old) co_return false;
  const uint32_t changed = old->mode ^ mode;
  co_return changed != 0 && (changed & ~(old->mode & (S_ISUID | S_ISGID))) == 0;
}

Task<Errno> FuseContent::readlink(FuseRequest& request, FuseNode node) {
  const ReadlinkArgs args{node.file};
  const ReadlinkReply reply = co_await files_.call(request.caller(), args);
  if (reply.ok()) request.answer(fuse_reply_readlink, reply.target.c_str());
  co_return to_errno(reply.status);
}

Task<Errno> FuseContent::statfs(FuseRequest& request, FuseNode node) {
  const FsstatArgs args{node.file};
  const FsstatReply reply = co_await files_.call(request.caller(), args);
  if (!reply.ok()) co_return to_errno(reply.status);
  const struct statvfs result = to_statvfs(reply);
  request.answer(fuse_reply_statfs, &result);
  co_return 0;
}

// `open` may be released as soon as the request is answered, which happens early if the caller is killed.

Task<Errno> FuseContent::read(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, size_t size) {
  view_.note_used(node.id, *open);
  const ReadReply reply = co_await open_files_.read(*open, offset, size);
  if (reply.ok()) request.answer(fuse_reply_buf, reply.data.data(), reply.data.size());
  co_return to_errno(reply.status);
}

Task<Errno> FuseContent::take_write(FuseRequest& request, FuseNode node, OpenFile* open, std::optional<off_t> offset,
                                    Bytes data) {
  if (const Errno error = co_await open_files_.room(*open)) co_return error;
  if (request.answered()) co_return EINTR;
  view_.note_used(node.id, *open);
  Inode& inode = *inodes_.find(node.id);
  if (open->copy) inode.pages.reset(Version::none);
  Attributes before = inode.newest;
  if (open_files_.overlay(node.file, before)) inode.appended_to = 0;
  const Errno error = offset ? open_files_.write(*open, *offset, data.view()) : open_files_.append(*open, data.view());
  if (error != 0) co_return error;
  if (!offset) inode.appended_to = std::max(inode.appended_to, before.size) + data.size();
  if (offset) inode.least_size = std::max(inode.least_size, *offset + data.size());
  inode.kernel_size = offset ? std::max(inode.kernel_size, *offset + data.size()) : Inode::kUnknownSize;
  co_return 0;
}

// `flags` has O_DSYNC for O_SYNC, RWF_SYNC and RWF_DSYNC too. The kernel follows such a write with an fsync if it went
// through its pages. With O_DIRECT that depends on whether the call was asynchronous, which we are not told; an fsync
// that does come then finds nothing left to do.
Task<Errno> FuseContent::write(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, Bytes data,
                               int flags) {
  const bool must_sync = (flags & O_DSYNC) != 0 && (open->bypasses_pages || (flags & O_DIRECT) != 0);
  const std::optional<off_t> place = (flags & O_APPEND) != 0 ? std::nullopt : std::optional(offset);
  if (const Errno error = co_await take_write(request, node, open, place, data)) co_return error;
  if (open_files_.write_waits(must_sync)) {
    request.end_change();
    if (const Errno error = co_await open_files_.finish_write(*open, must_sync)) co_return error;
  }
  request.answer(fuse_reply_write, data.size());
  co_return 0;
}

// Takes a write from a shared mapping. Its program is in no system call that could return an error, so a failure is
// noted as a lost write.
Task<Errno> FuseContent::page_out(FuseRequest& request, FuseNode node, OpenFile* open, off_t offset, Bytes data) {
  if (const Errno error = co_await take_write(request, node, open, offset, data)) {
    files_.note_lost_write(node.file, error == ETIMEDOUT ? Status::timed_out : from_errno(error));
    co_return error;
  }
  if (PageOuts& pages = inodes_.find(node.id)->page_outs;
      pages.begin(ByteRange::at(offset, data.size()), runtime_.now())) {
    request.end_page_out(pages.users(), data.size());
    // After a time-out the data stays, and a failure is kept for whoever syncs.
    std::ignore = co_await open_files_.committed(node.file);
    if (Inode* inode = inodes_.find(node.id)) inode->page_outs.note_answer(runtime_.now());
  }
  request.answer(fuse_reply_write, data.size());
  co_return 0;
}

Task<Errno> FuseContent::sync(FuseRequest& request, FuseNode node, OpenFile* open) {
  if (request.answered()) co_return EINTR;
  inodes_.find(node.id)->page_outs.note_sync();
  co_return co_await open_files_.sync(*open);
}

Task<Errno> FuseContent::sync_folder(FuseRequest& request, FuseNode node) {
  return open_files_.sync_at_origin(request.caller(), node.file);
}

}  // namespace tailorfs
