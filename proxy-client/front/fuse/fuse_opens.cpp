#include "proxy-client/front/fuse/fuse_opens.h"

#include <fcntl.h>
#include <unistd.h>

#include "common/async/race.h"
#include "proxy-client/front/fuse/descriptors.h"
#include "proxy-client/front/posix/kernel_types.h"

namespace tailorfs {
namespace {

// The kernel's mark on an open for execve.
constexpr int kOpenToExecute = 0x20;
constexpr int kCreateAttempts = 8;

bool is_writable(int flags) { return (flags & O_ACCMODE) != O_RDONLY; }
bool truncates(int flags) { return (flags & O_TRUNC) != 0; }

}  // namespace

Errno FuseOpens::walk_again(FuseRequest& request, Use use) {
  second_walks_.put(request.thread(), {use, true});
  request.finish(ESTALE);
  return ESTALE;
}

// Makes the inode's attributes as fresh as the consistency model requires for an open. If the kernel's names or size
// are out of date, it answers ESTALE, so that the kernel walks the path again.
Task<Errno> FuseOpens::revalidate(FuseRequest& request, FuseNode node, bool needs_size) {
  if (request.answered()) co_return EINTR;
  // The kernel retries only once, so never answer ESTALE to the retry. There is no need to: its lookups were made after
  // the open began.
  const SecondWalk* walk = second_walks_.find(request.thread());
  const bool first_walk = walk == nullptr || !walk->of_open;
  second_walks_.erase(request.thread());

  if (Inode& found = *inodes_.find(node.id); std::exchange(found.checked_for, 0) == request.thread() &&
                                             runtime_.now() < found.checked + KernelView::kWalkPause) {
    co_return 0;
  }
  if (const auto& names = inodes_.find(node.id)->names; first_walk && !names.empty()) {
    const bool hold = co_await names_hold(request.caller(), node, names);
    if (!hold) co_return walk_again(request, Use::open);
  } else {
    const Result<Attributes> attributes = co_await stat_file(files_, request.caller(), node.file, Use::open);
    if (!attributes) co_return attributes.error().code;
    if (Inode* inode = inodes_.find(node.id)) inode->learn(*attributes);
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
Task<bool> FuseOpens::names_hold(Caller caller, FuseNode node, std::vector<Inode::Name> names) {
  const Instant asked = runtime_.now();
  std::vector<FoundName> replies(names.size(), {Error()});
  Subtasks lookups;
  for (size_t i = 0; i < names.size(); ++i) {
    const LookupArgs args{inodes_.find(names[i].directory)->file, names[i].name};
    lookups.spawn(assign(&replies[i], look_up_name(files_, caller, args, Use::open)));
  }
  co_await lookups.join();

  bool hold = true;
  for (size_t i = 0; i < names.size(); ++i) {
    const Result<DescribedFile>& found = replies[i].found;
    if (found && found->file == node.file) {
      if (Inode* inode = inodes_.find(node.id)) inode->learn(found->attributes);
      continue;
    }
    hold = false;
    const bool expired = names[i].until < asked && found.error().code != EACCES;
    if (expired && inodes_.child(names[i].directory, names[i].name) == node.file) {
      inodes_.unbind(names[i].directory, names[i].name);
    }
  }
  co_return hold;
}

Task<Errno> FuseOpens::permit_and_start(FuseRequest& request, OpenFile* open, int flags) {
  const uint32_t wanted = (flags & kOpenToExecute) != 0 ? may::execute : rights_to_open(flags);
  if (const Errno error = co_await open_files_.permit(request.caller(), open->file, wanted)) co_return error;
  if (request.answered()) co_return EINTR;
  Errno error = EINTR;
  Task<void> starting = assign(&error, open_files_.start(*open, flags));
  if (!truncates(flags)) {
    // An open that does not truncate changes nothing, and may take long to fetch a whole file. So cancel it if its
    // thread is killed.
    co_await ends_before(std::move(starting), request.until_abandoned());
    co_return error;
  }
  co_await starting;
  if (Inode* inode = inodes_.find(open->file); inode != nullptr && error == 0) inode->kernel_size = 0;
  co_return error;
}

fuse_file_info FuseOpens::describe_open(const FuseRequest& request, NodeId node, OpenFile& open, int flags) {
  Inode& inode = *inodes_.find(node);
  fuse_file_info info{};
  info.fh = reinterpret_cast<uint64_t>(&open);
  // Any close of a process ends its locks on the file.
  info.noflush = open.writable || locks_.are_shared() ? 0 : 1;
  if (inode.kernel_size != Inode::kUnknownSize) inode.least_size = inode.kernel_size;
  if (open.writable) inode.page_outs.note_open(request.thread());
  if (open.copy && open.writable) openers_[&open] = process_of(request.thread());

  // Appends bypass the page cache. Otherwise the kernel would split them at page boundaries, and write them at what it
  // believes to be the end of the file.
  const bool appends = open.writable && (flags & O_APPEND) != 0;
  const bool has_other_copy =
      !inode.copies.empty() && (!open.copy || inode.copies[0]->identity() != open.copy->identity());
  if (appends || has_other_copy) {
    open.bypasses_pages = true;
    info.direct_io = info.keep_cache = 1;
    return info;
  }
  if (open.copy) inode.copies.push_back(open.copy);
  const Version version = open.copy ? open.copy->attributes().version : inode.newest.version;
  if (!inode.pages.is(version)) {
    inode.pages.reset(version);
    inode.dropping_pages = &open;
  }
  info.keep_cache = inode.dropping_pages == nullptr ? 1 : 0;
  return info;
}

Task<Errno> FuseOpens::flush(FuseRequest& request, FuseNode node, OpenFile* open, bool has_unlocked) {
  if (request.answered()) co_return EINTR;
  Subtasks reporting;
  if (has_unlocked) reporting.spawn(locks_.reported(*open));
  Errno error = 0;
  if (open->writable) {
    inodes_.find(node.id)->page_outs.note_close(request.thread());
    const bool is_last = !open->copy || !open->copy->is_dirty() || !has_other_descriptors(request, *open);
    if (is_last) error = co_await open_files_.close(*open);
  }
  co_await reporting.join();
  co_return error;
}

// The kernel flushes for every descriptor that is closed, as after a shell's `>` or at the end of a child process, and
// does not wait for the release that follows the last. In doubt, this close is the last.
bool FuseOpens::has_other_descriptors(const FuseRequest& request, const OpenFile& open) const {
  const auto opener = openers_.find(&open);
  if (!mount_id_ || opener == openers_.end() || open_files_.writers_of(open.file) > 1) return false;
  const uint64_t file_id = open.copy->attributes().file_id;
  return has_writable_descriptor(request.thread(), *mount_id_, file_id) ||
         (opener->second != request.thread() && has_writable_descriptor(opener->second, *mount_id_, file_id));
}

void FuseOpens::release(NodeId node, OpenFile& open) {
  view_.note_used(node, open);
  Inode* inode = inodes_.find(node);
  if (inode != nullptr) std::erase(inode->copies, open.copy);
  openers_.erase(&open);
  open_files_.release(open);
  if (inode != nullptr && !open_files_.is_writing(inode->file)) inode->page_outs = {};
}

Task<Errno> FuseOpens::open(FuseRequest& request, FuseNode node, int flags) {
  // Register the open first, so that the file stays usable if it is removed from now on.
  OpenFile* open = co_await open_files_.open(request.caller(), node.file, is_writable(flags));
  Errno error = co_await revalidate(request, node, (flags & (O_TRUNC | O_APPEND)) == 0);
  if (error == 0) error = co_await permit_and_start(request, open, flags);
  if (error == 0 && !request.answered()) {
    const fuse_file_info info = describe_open(request, node.id, *open, flags);
    if (request.answer(fuse_reply_open, &info)) co_return 0;
    inodes_.find(node.id)->pages.reset(Version::none);
  }
  release(node.id, *open);
  co_return error;
}

Task<Errno> FuseOpens::create(FuseRequest& request, FuseNode directory, CreateArgs args, int flags) {
  second_walks_.erase(request.thread());
  args.directory = directory.file;
  // The create always fails if the name exists, even without O_EXCL. Only a file that we made ourselves may be opened
  // without checking its permissions.
  for (int attempt = 0; attempt < kCreateAttempts && !request.answered(); ++attempt) {
    const Result<DescribedFile> made = co_await create_file(files_, request.caller(), args);
    if (made) {
      OpenFile* open = co_await open_files_.open(request.caller(), made->file, is_writable(flags));
      if (const Errno error = co_await open_files_.start(*open, flags & ~O_TRUNC)) {
        release(kNoNode, *open);
        co_return error;
      }
      co_return answer_create(request, view_.enter(request, directory, args.name, *made), *open, flags);
    }
    if (made.error().code != EEXIST || (flags & O_EXCL) != 0) co_return made.error().code;
    const Errno error = co_await open_existing(request, directory, args.name, flags);
    if (error != ENOENT) co_return error;
  }
  co_return ESTALE;
}

// For a name that another client made after the kernel had found it missing.
Task<Errno> FuseOpens::open_existing(FuseRequest& request, FuseNode directory, std::string name, int flags) {
  const LookupArgs args{directory.file, name};
  const FoundName reply = co_await look_up_name(files_, request.caller(), args, Use::open);
  if (!reply.found) co_return reply.found.error().code;
  const DescribedFile& found = *reply.found;
  if (found.attributes.type != FileType::regular) co_return walk_again(request, Use::open);

  OpenFile* open = co_await open_files_.open(request.caller(), found.file, is_writable(flags));
  Errno error = co_await permit_and_start(request, open, flags);
  if (error == 0) {
    const Result<Attributes> current = co_await stat_file(files_, request.caller(), found.file, Use::browse);
    if (current)
      co_return answer_create(request, view_.enter(request, directory, name, {found.file, *current}), *open, flags);
    error = current.error().code;
  }
  release(kNoNode, *open);
  co_return error;
}

Errno FuseOpens::answer_create(FuseRequest& request, const fuse_entry_param& entry, OpenFile& open, int flags) {
  const fuse_file_info info = describe_open(request, entry.ino, open, flags);
  if (request.answer(fuse_reply_create, &entry, &info)) return 0;
  inodes_.find(entry.ino)->pages.reset(Version::none);
  release(entry.ino, open);
  inodes_.forget(entry.ino, 1);
  return 0;
}

Task<Errno> FuseOpens::opendir(FuseRequest& request, FuseNode node) {
  if (const Errno error = co_await revalidate(request, node, false)) co_return error;
  if (const Errno error = co_await open_files_.permit(request.caller(), node.file, may::read)) co_return error;
  const fuse_file_info info{};
  request.answer(fuse_reply_open, &info);
  co_return 0;
}

Task<Errno> FuseOpens::access(FuseRequest& request, FuseNode node, int mask) {
  const FileType type = node.id == kRootNode ? FileType::directory : inodes_.find(node.id)->newest.type;
  co_return co_await open_files_.permit(request.caller(), node.file, to_access(mask, type));
}

}  // namespace tailorfs
