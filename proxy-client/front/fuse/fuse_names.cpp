#include "proxy-client/front/fuse/fuse_names.h"

#include "proxy-client/front/posix/kernel_types.h"
#include "rpc/fs/listing.h"

namespace tailorfs {

Errno FuseNames::answer_entry(FuseRequest& request, const fuse_entry_param& entry) {
  if (!request.answer(fuse_reply_entry, &entry)) inodes_.forget(entry.ino, 1);
  return 0;
}

Task<Errno> FuseNames::lookup(FuseRequest& request, FuseNode directory, std::string name) {
  if (name.size() > kMaxNameLength) co_return ENAMETOOLONG;
  std::optional<SecondWalk> walk;
  if (const SecondWalk* current = second_walks_.find(request.thread())) walk = *current;
  // If a name is missing, the kernel fails an open without sending it to us. So "missing" must be as fresh as an open
  // needs, which is Use::open. A name that the kernel has not cached may well be missing, so ask that way at once.
  Use use = walk ? walk->use : Use::browse;
  const bool renewal = !inodes_.child(directory.id, name).empty();
  const bool always_asks = files_.opens_copies();
  if (!renewal || always_asks) use = Use::open;

  const LookupArgs args{directory.file, name};
  FoundName reply{Error()};
  const Result<DescribedFile>& found = reply.found;
  // If the file is being removed, wait for that and look again. Wait only once for each file, or two lookups could keep
  // each other waiting for ever.
  for (Handle outwaited;;) {
    reply = co_await look_up_name(files_, request.caller(), args, use);
    if (found.error().code == ENOENT && std::exchange(use, Use::open) == Use::browse) continue;
    if (!found || std::exchange(outwaited, found->file) == found->file) break;
    if (const bool waited = co_await open_files_.outwait_removal(found->file); !waited) break;
  }
  if (request.answered()) co_return EINTR;
  Inode& parent = *inodes_.find(directory.id);
  if (reply.directory) parent.learn(*reply.directory);

  if (found) {
    if (renewal) parent.name_renewed = runtime_.now();
    if (walk) second_walks_.put(request.thread(), *walk);
    const fuse_entry_param entry = view_.enter(request, directory, name, *found);
    if (always_asks && found->attributes.type == FileType::regular) {
      Inode& inode = *inodes_.find(entry.ino);
      inode.checked_for = request.thread();
      inode.checked = runtime_.now();
    }
    co_return answer_entry(request, entry);
  }
  second_walks_.erase(request.thread());
  if (found.error().code == ENOENT) inodes_.unbind(directory.id, name);
  co_return found.error().code;
}

Task<Errno> FuseNames::make(FuseRequest& request, FuseNode directory, CreateArgs args) {
  args.directory = directory.file;
  const Result<DescribedFile> made = co_await create_file(files_, request.caller(), args);
  if (!made) co_return made.error().code;
  co_return answer_entry(request, view_.enter(request, directory, args.name, *made));
}

Task<Errno> FuseNames::link(FuseRequest& request, FuseNode directory, std::string name, FuseNode linked) {
  const LinkArgs args{linked.file, directory.file, name};
  const Result<Attributes> after = co_await open_files_.link(request.caller(), args, inodes_.find(linked.id)->newest);
  if (!after) co_return after.error().code;
  co_return answer_entry(request, view_.enter(request, directory, name, {linked.file, *after}));
}

Task<Errno> FuseNames::remove(FuseRequest& request, FuseNode directory, std::string name, bool is_directory) {
  const RemoveArgs args{directory.file, name, is_directory};
  const Errno error = co_await open_files_.remove(request.caller(), args, inodes_.child(directory.id, name));
  if (error == 0) inodes_.unbind(directory.id, name);
  co_return error;
}

Task<Errno> FuseNames::rename(FuseRequest& request, FuseNode from, std::string from_name, FuseNode to,
                              std::string to_name) {
  const RenameArgs args{from.file, from_name, to.file, to_name};
  const Handle moved = inodes_.child(from.id, from_name);
  const Errno error = co_await open_files_.rename(request.caller(), args, moved, inodes_.child(to.id, to_name));
  if (error != 0) co_return error;
  const Instant until = inodes_.move(from.id, from_name, to.id, to_name);
  request.finish(0);
  // The kernel gives the new name the old one's expiry. Expire it now if the new directory may not be trusted that
  // long.
  if (until > runtime_.now() + files_.lifetime(to.file)) invalidator_.expire_name(to.id, to_name);
  co_return 0;
}

Task<Errno> FuseNames::readdir(FuseRequest& request, FuseNode directory, size_t size, off_t cookie) {
  co_await open_files_.tidied(directory.file);
  // NFSv3's entries are larger than the kernel's.
  const ReaddirArgs args{.directory = directory.file,
                         .cookie = static_cast<uint64_t>(cookie),
                         .max_bytes = static_cast<uint32_t>(std::min<size_t>(size * 3 / 2, kMaxTransfer)),
                         .plus = true};
  const ReaddirReply reply = co_await files_.call(request.caller(), args);
  if (!reply.ok() || request.answered()) co_return to_errno(reply.status);
  if (reply.attributes) inodes_.find(directory.id)->learn(*reply.attributes);

  Bytes buffer = Bytes::uninitialized(size);
  size_t used = 0;
  std::vector<NodeId> entered;
  for (const DirectoryEntry& listed : reply.entries) {
    const char* name = listed.name.c_str();
    if (fuse_add_direntry_plus(request.raw(), nullptr, 0, name, nullptr, 0) > size - used) break;
    fuse_entry_param entry{};
    entry.attr.st_ino = listed.file_id;
    if (is_dot_or_dot_dot(listed.name)) {
      entry.attr.st_mode = S_IFDIR;
    } else if (listed.file && listed.attributes) {
      entry = view_.enter(request, directory, listed.name, {*listed.file, *listed.attributes});
      entered.push_back(entry.ino);
    }
    used += fuse_add_direntry_plus(request.raw(), buffer.writable().subspan(used).data(), size - used, name, &entry,
                                   static_cast<off_t>(listed.cookie));
  }
  if (!request.answer(fuse_reply_buf, buffer.data(), used)) {
    for (const NodeId node : entered) inodes_.forget(node, 1);
  }
  co_return 0;
}

}  // namespace tailorfs
