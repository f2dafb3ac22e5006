// The part of FuseOperations that opens files: permissions, and bringing the kernel's cache up to date.

#include <fcntl.h>
#include <unistd.h>

#include "proxy-client/front/fuse_attributes.h"
#include "proxy-client/front/fuse_operations.h"

namespace tailorfs {
namespace {

// The kernel's mark on an open for execve.
constexpr int kOpenToExecute = 0x20;
// The longest pause between two requests of one walk.
constexpr Duration kWalkPause = 1s;
constexpr int kCreateAttempts = 8;

bool is_writable(int flags) { return (flags & O_ACCMODE) != O_RDONLY; }
bool truncates(int flags) { return (flags & O_TRUNC) != 0; }

uint32_t access_for(int flags) {
  if ((flags & kOpenToExecute) != 0) return may::execute;
  uint32_t wanted = (flags & O_ACCMODE) == O_WRONLY ? 0 : may::read;
  if (is_writable(flags) || truncates(flags)) wanted |= may::modify;
  return wanted;
}

}  // namespace

void FuseOperations::begin_second_walk(pid_t thread, Use use, bool of_open) {
  second_walks_.put(thread, {runtime_.now() + kWalkPause, use, of_open});
}

void FuseOperations::expect_second_walk(pid_t thread) { begin_second_walk(thread, Use::open, false); }

FuseOperations::SecondWalk* FuseOperations::second_walk(pid_t thread) {
  SecondWalk* walk = second_walks_.find(thread);
  return walk != nullptr && runtime_.now() < walk->until ? walk : nullptr;
}

Errno FuseOperations::walk_again(FuseRequest& request, Use use) {
  begin_second_walk(request.thread(), use, true);
  request.finish(ESTALE);
  return ESTALE;
}

// Leaves the inode's newest attributes fit for an open.
Task<Errno> FuseOperations::revalidate(FuseRequest& request, Node node, bool needs_size) {
  if (request.answered()) co_return EINTR;
  // A second ESTALE would reach the application, and a second walk is newer than the open anyway.
  const SecondWalk* walk = second_walk(request.thread());
  const bool first_walk = walk == nullptr || !walk->of_open;
  second_walks_.erase(request.thread());

  if (const auto& names = inodes_.find(node.id)->names; first_walk && !names.empty()) {
    const bool hold = co_await names_hold(request.caller(), node, names);
    if (!hold) co_return walk_again(request, Use::open);
  } else {
    const FileReply reply = co_await files_.getattr(request.caller(), node.file, Use::open);
    if (!reply.ok()) co_return to_errno(reply.status);
    if (Inode* inode = inodes_.find(node.id)) inode->learn(reply.attributes.value());
  }
  if (request.answered()) co_return EINTR;

  const Inode& inode = *inodes_.find(node.id);
  Attributes current = inode.newest;
  open_files_.overlay(node.file, current);
  const bool resized = current.size != inode.kernel_size;
  if (resized || current.ctime != inode.kernel_ctime) invalidator_.expire_attributes(node.id);
  // Appends, mmap and splice use the kernel's size even when it has expired. A lookup replaces it.
  if (resized && needs_size && first_walk) co_return walk_again(request, Use::browse);
  co_return 0;
}

// We are not told by which of its names a file is opened, so all must still lead to it.
Task<bool> FuseOperations::names_hold(Caller caller, Node node, std::vector<Inode::Name> names) {
  const Instant asked = runtime_.now();
  std::vector<LookupReply> replies(names.size());
  Scope lookups;
  for (size_t i = 0; i < names.size(); ++i) {
    const LookupArgs args{inodes_.find(names[i].directory)->file, names[i].name};
    lookups.spawn(assign(&replies[i], files_.lookup(caller, args, Use::open)));
  }
  co_await lookups.join();

  bool hold = true;
  for (size_t i = 0; i < names.size(); ++i) {
    if (replies[i].ok() && replies[i].file == node.file) {
      if (Inode* inode = inodes_.find(node.id)) inode->learn(replies[i].attributes.value());
      continue;
    }
    hold = false;
    const bool expired = names[i].until < asked && replies[i].status != Status::access;
    if (expired && inodes_.child(names[i].directory, names[i].name) == node.file) {
      inodes_.unbind(names[i].directory, names[i].name);
    }
  }
  co_return hold;
}

Task<Errno> FuseOperations::permit(Caller caller, Handle file, uint32_t wanted) {
  const AccessArgs args{file, wanted};
  const AccessReply reply = co_await files_.call(caller, args);
  if (!reply.ok()) co_return to_errno(reply.status);
  co_return (reply.granted & wanted) == wanted ? 0 : EACCES;
}

Task<Errno> FuseOperations::permit_and_truncate(FuseRequest& request, Handle file, int flags) {
  if (const Errno error = co_await permit(request.caller(), file, access_for(flags))) co_return error;
  if (request.answered()) co_return EINTR;
  if (!truncates(flags)) co_return 0;
  SetattrArgs args{.file = file};
  args.changes.size = 0;
  args.changes.mtime.how = NewTime::How::server_time;
  const SetattrReply reply = co_await change_attributes(request.caller(), args);
  if (Inode* inode = inodes_.find(file); inode != nullptr && reply.ok()) inode->kernel_size = 0;
  co_return to_errno(reply.status);
}

fuse_file_info FuseOperations::describe_open(OpenFile& open) {
  Inode& inode = *inodes_.find(open.file);
  if (!inode.pages.is(inode.newest.version)) {
    inode.pages.reset(inode.newest.version);
    inode.dropping_pages = &open;
  }
  fuse_file_info info{};
  info.fh = reinterpret_cast<uint64_t>(&open);
  info.keep_cache = inode.dropping_pages == nullptr ? 1 : 0;
  info.noflush = open.writable ? 0 : 1;
  return info;
}

void FuseOperations::note_used(const OpenFile& open) {
  Inode* inode = inodes_.find(open.file);
  if (inode != nullptr && inode->dropping_pages == &open) inode->dropping_pages = nullptr;
}

void FuseOperations::release(OpenFile& open) {
  note_used(open);
  open_files_.release(open);
}

Task<Errno> FuseOperations::open(FuseRequest& request, Node node, int flags) {
  // First, so that a removal from now on leaves the file usable.
  OpenFile* open = co_await open_files_.open(request.caller(), node.file, is_writable(flags));
  Errno error = co_await revalidate(request, node, !truncates(flags));
  if (error == 0) error = co_await permit_and_truncate(request, node.file, flags);
  if (error == 0 && !request.answered()) {
    const fuse_file_info info = describe_open(*open);
    if (request.answer(fuse_reply_open, &info)) co_return 0;
    inodes_.find(node.id)->pages.reset(Version::none);
  }
  release(*open);
  co_return error;
}

Task<Errno> FuseOperations::create(FuseRequest& request, Node directory, CreateArgs args, int flags) {
  second_walks_.erase(request.thread());
  args.directory = directory.file;
  // Always guarded, because only a file that we made ourselves may be opened without a check.
  for (int attempt = 0; attempt < kCreateAttempts && !request.answered(); ++attempt) {
    const CreateReply reply = co_await files_.call(request.caller(), args);
    if (reply.ok()) {
      OpenFile* open = co_await open_files_.open(request.caller(), reply.file.value(), is_writable(flags));
      co_return answer_create(request, enter(request, directory, args.name, open->file, reply.attributes.value()),
                              *open);
    }
    if (reply.status != Status::exists || (flags & O_EXCL) != 0) co_return to_errno(reply.status);
    const Errno error = co_await open_existing(request, directory, args.name, flags);
    if (error != ENOENT) co_return error;
  }
  co_return ESTALE;
}

// For a name that another client made after the kernel had found it missing.
Task<Errno> FuseOperations::open_existing(FuseRequest& request, Node directory, std::string name, int flags) {
  const LookupArgs args{directory.file, name};
  const LookupReply found = co_await files_.lookup(request.caller(), args, Use::open);
  if (!found.ok()) co_return to_errno(found.status);
  if (found.attributes.value().type != FileType::regular) co_return walk_again(request, Use::open);

  OpenFile* open = co_await open_files_.open(request.caller(), found.file, is_writable(flags));
  Errno error = co_await permit_and_truncate(request, found.file, flags);
  if (error == 0) {
    const FileReply current = co_await files_.getattr(request.caller(), found.file, Use::browse);
    if (current.ok()) {
      co_return answer_create(request, enter(request, directory, name, found.file, current.attributes.value()), *open);
    }
    error = to_errno(current.status);
  }
  release(*open);
  co_return error;
}

Errno FuseOperations::answer_create(FuseRequest& request, const fuse_entry_param& entry, OpenFile& open) {
  const fuse_file_info info = describe_open(open);
  if (request.answer(fuse_reply_create, &entry, &info)) return 0;
  inodes_.find(entry.ino)->pages.reset(Version::none);
  inodes_.forget(entry.ino, 1);
  release(open);
  return 0;
}

Task<Errno> FuseOperations::opendir(FuseRequest& request, Node node) {
  if (const Errno error = co_await revalidate(request, node, false)) co_return error;
  if (const Errno error = co_await permit(request.caller(), node.file, may::read)) co_return error;
  const fuse_file_info info{};
  request.answer(fuse_reply_open, &info);
  co_return 0;
}

Task<Errno> FuseOperations::access(FuseRequest& request, Node node, int mask) {
  const FileType type = node.id == kRootNode ? FileType::directory : inodes_.find(node.id)->newest.type;
  co_return co_await permit(request.caller(), node.file, to_access(mask, type));
}

}  // namespace tailorfs
