#include <fcntl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include <cstdio>

#include "proxy-server/origin/create_rules.h"
#include "proxy-server/origin/local_call.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

using Kind = Sighting::Kind;

// An exclusive create keeps its verifier in the times, 31 bits in each, until the client sets them.
NewAttributes verifier_as_times(Verifier verifier) {
  const auto time = [](uint64_t bits) {
    return NewTime{NewTime::How::given, WallTime(std::chrono::seconds(bits & INT32_MAX))};
  };
  const auto bits = static_cast<uint64_t>(verifier);
  return {.atime = time(bits), .mtime = time(bits >> 32)};
}

uint32_t mode_for(const CreateArgs& args) {
  const uint32_t unspecified = args.type == FileType::directory ? S_IRWXU : S_IRUSR | S_IWUSR;
  return args.is_exclusive() ? unspecified : args.attributes.mode.value_or(unspecified) & ALLPERMS;
}

// Returns as a system call does.
int make_entry(int directory, const CreateArgs& args, mode_t mode) {
  const char* name = args.name.c_str();
  const dev_t device = makedev(args.device.major, args.device.minor);
  switch (args.type) {
    case FileType::directory: return mkdirat(directory, name, mode);
    case FileType::symlink: return symlinkat(args.target.c_str(), directory, name);
    case FileType::block_device: return mknodat(directory, name, S_IFBLK | mode, device);
    case FileType::character_device: return mknodat(directory, name, S_IFCHR | mode, device);
    case FileType::socket: return mknodat(directory, name, S_IFSOCK | mode, 0);
    case FileType::fifo: return mknodat(directory, name, S_IFIFO | mode, 0);
    default: errno = EINVAL; return -1;
  }
}

}  // namespace

void LocalCall::note(Kind kind, const LocalFile& file, const LocalFile& directory, const std::string& name) {
  if (!is_dot_or_dot_dot(name)) sightings_.push_back(Sighting::of(kind, file, directory, name));
}

void LocalCall::note_unlinked(const LocalFile& file, const LocalFile& directory, const std::string& name) {
  const std::optional<Attributes> now = tree_.current_attributes(file);
  note(now && now->links == 0 ? Kind::deleted : Kind::unlinked, file, directory, name);
}

LookupReply LocalCall::run(const LookupArgs& args, const LocalFile& directory) {
  const Result<LocalFile> file = tree_.child(directory, args.name);
  LookupReply reply;
  reply.directory_attributes = directory.attributes;
  if (!file) {
    reply.status = from_errno(file.error().code);
    return reply;
  }
  note(Kind::present, *file, directory, args.name);
  reply.file = file->key.handle();
  reply.attributes = file->attributes;
  return reply;
}

ReaddirReply LocalCall::run(const ReaddirArgs& args, const LocalFile& directory) {
  ReaddirReply reply;
  ListingBudget budget(args);
  const size_t handle_size = directory.key.handle().view().size();
  const Result<bool> ended = LocalTree::list(directory, args.cookie, [&](const dirent& found) {
    if (!budget.take(found.d_name, handle_size)) return false;
    DirectoryEntry entry{.name = found.d_name, .file_id = found.d_ino, .cookie = static_cast<uint64_t>(found.d_off)};
    // Even a plain listing looks at each file: d_ino is not the file id at a mount point, or for ".." at the root.
    const Result<LocalFile> file = tree_.child(directory, entry.name);
    if (file) entry.file_id = file->attributes.file_id;
    if (file && args.plus) {
      note(Kind::present, *file, directory, entry.name);
      entry.file = file->key.handle();
      entry.attributes = file->attributes;
    }
    reply.entries.push_back(std::move(entry));
    return true;
  });
  if (!ended && ended.error().code == EINVAL) return failure<ReaddirReply>(Status::bad_cookie);
  if (!ended) return failure<ReaddirReply>(ended.error());
  if (!*ended && reply.entries.empty()) return failure<ReaddirReply>(Status::too_small);
  reply.eof = *ended;
  reply.attributes = tree_.current_attributes(directory);
  return reply;
}

Result<LocalFile> LocalCall::make(const CreateArgs& args, const LocalFile& directory, mode_t mode) {
  if (args.type == FileType::regular) {
    constexpr int kFlags = O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC;
    return tree_.identify(UniqueFd(openat(directory.fd.get(), args.name.c_str(), kFlags, mode)));
  }
  if (make_entry(directory.fd.get(), args, mode) != 0) return last_error();
  Result<LocalFile> made = tree_.child(directory, args.name);
  // Somebody has replaced it already, and that file must not get the attributes.
  if (made && !made->is(args.type)) return Error{EEXIST, {}};
  return made;
}

// The kernel has given the file its mode and group by the directory's rules, which a chmod would override.
Result<void> LocalCall::initialize(const CreateArgs& args, const LocalFile& file, uint32_t lost_to_umask) {
  NewAttributes changes = args.is_exclusive() ? verifier_as_times(args.verifier) : args.attributes;
  if (actor_.uid() != 0) changes.uid = changes.gid = std::nullopt;
  if (!file.is(FileType::regular) || changes.size == 0) changes.size.reset();
  changes.mode.reset();
  if (Result<void> changed = change(file, changes); !changed) return changed;
  const uint32_t mode = file.attributes.mode | lost_to_umask;
  const bool may_lose_set_id = (mode & (S_ISUID | S_ISGID)) != 0 && (changes.uid || changes.gid || changes.size);
  if ((mode != file.attributes.mode || may_lose_set_id) && !file.is(FileType::symlink)) {
    // Not as the caller, who may be outside the file's group, and would then clear its set-group-id bit.
    if (Result<void> set = actor_.as_server([&] { return tree_.set_mode(file, mode); }); !set) return set;
  }
  if (file.is(FileType::regular)) {
    const Result<void> synced = tree_.sync_with(fsync, file.key, file.fd);
    return synced ? tree_.close(file.key, UniqueFd(fcntl(file.fd.get(), F_DUPFD_CLOEXEC, 0))) : synced;
  }
  // A special file cannot be opened. It becomes durable with its directory.
  return file.is(FileType::directory) ? sync(file) : Result<void>();
}

// A CREATE that finds its name taken.
Result<void> LocalCall::reuse(const CreateArgs& args, const LocalFile& file) {
  if (!file.is(FileType::regular)) return Error{EEXIST, {}};
  if (args.is_exclusive()) {
    const NewAttributes mark = verifier_as_times(args.verifier);
    const Attributes& found = file.attributes;
    if (found.size != 0 || found.atime != mark.atime.time || found.mtime != mark.mtime.time) return Error{EEXIST, {}};
  } else if (Result<void> changed = change(file, {.size = args.attributes.size}); !changed) {
    return changed;
  }
  return sync(file);
}

CreateReply LocalCall::run(const CreateArgs& args, const LocalFile& directory) {
  if (is_dot_or_dot_dot(args.name)) return failure<CreateReply>(Status::exists);
  const std::optional<uint32_t> default_acl = default_acl_of(directory);
  const NoUmask no_umask;
  const uint32_t mode = mode_for(args) | (default_acl ? args.masked_bits & ACCESSPERMS : 0);
  Result<LocalFile> file = make(args, directory, mode);
  const bool may_reuse = args.type == FileType::regular && args.mode != CreateMode::guarded;
  const bool reused = !file && file.error().code == EEXIST && may_reuse;
  if (reused) file = tree_.child(directory, args.name);
  if (!file) return failure<CreateReply>(file.error());
  note(Kind::present, *file, directory, args.name);

  const uint32_t lost_to_umask = no_umask.is_in_effect() || default_acl ? 0 : mode & ACCESSPERMS;
  Result<void> outcome = reused ? reuse(args, *file) : initialize(args, *file, lost_to_umask);
  if (outcome) outcome = sync(directory);
  if (!outcome) return failure<CreateReply>(outcome.error());
  CreateReply reply;
  reply.default_acl = default_acl;
  reply.file = file->key.handle();
  reply.attributes = tree_.current_attributes(*file);
  return reply;
}

RemoveReply LocalCall::run(const RemoveArgs& args, const LocalFile& directory) {
  if (is_dot_or_dot_dot(args.name)) return failure<RemoveReply>(Status::access);
  const Result<LocalFile> file = tree_.child(directory, args.name);
  if (!file) return failure<RemoveReply>(file.error());
  if (unlinkat(directory.fd.get(), args.name.c_str(), args.is_directory ? AT_REMOVEDIR : 0) != 0) {
    return failure<RemoveReply>(last_error());
  }
  note_unlinked(*file, directory, args.name);
  return reply_for<RemoveReply>(sync(directory));
}

RenameReply LocalCall::run(const RenameArgs& args, const LocalFile& from, const LocalFile& to) {
  if (is_dot_or_dot_dot(args.from_name) || is_dot_or_dot_dot(args.to_name)) {
    return failure<RenameReply>(Status::invalid);
  }
  const Result<LocalFile> file = tree_.child(from, args.from_name);
  if (!file) return failure<RenameReply>(file.error());
  const Result<LocalFile> replaced = tree_.child(to, args.to_name);
  if (renameat(from.fd.get(), args.from_name.c_str(), to.fd.get(), args.to_name.c_str()) != 0) {
    return failure<RenameReply>(last_error());
  }
  if (replaced && replaced->key == file->key) return {};  // Between two names of one file, a rename does nothing.
  if (replaced) note_unlinked(*replaced, to, args.to_name);
  note(Kind::unlinked, *file, from, args.from_name);
  note(Kind::moved_here, *file, to, args.to_name);
  const Result<void> synced = sync(to);
  return reply_for<RenameReply>(synced && from.key != to.key ? sync(from) : synced);
}

LinkReply LocalCall::run(const LinkArgs& args, const LocalFile& file, const LocalFile& directory) {
  if (file.is(FileType::directory)) return failure<LinkReply>(Status::is_directory);
  if (linkat(AT_FDCWD, file.alias().c_str(), directory.fd.get(), args.name.c_str(), AT_SYMLINK_FOLLOW) != 0) {
    return failure<LinkReply>(last_error());
  }
  note(Kind::present, file, directory, args.name);
  sightings_.back().has_other_names = true;
  const Result<void> synced = sync(file);
  return reply_for<LinkReply>(synced ? sync(directory) : synced);
}

}  // namespace tailorfs
