#include "proxy-client/front/library/library_front.h"

#include <fcntl.h>

#include <cerrno>

#include "proxy-client/front/posix/kernel_types.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

// The second row has no meaning here, and does no harm.
constexpr int kKnownOpenFlags = O_ACCMODE | O_CREAT | O_EXCL | O_TRUNC | O_APPEND | O_SYNC | O_DIRECTORY | O_NOFOLLOW |
                                O_CLOEXEC | O_NOCTTY | O_NONBLOCK | O_NOATIME;
// Another client may make and remove a name between our lookup and our create, but hardly this often.
constexpr int kOpenAttempts = 64;

}  // namespace

Task<CallResult> LibraryFront::open(std::string path, int flags, mode_t mode) {
  const bool creates = (flags & O_CREAT) != 0;
  const bool exclusive = creates && (flags & O_EXCL) != 0;
  if ((flags & ~kKnownOpenFlags) != 0 || (flags & O_ACCMODE) == O_ACCMODE || (creates && (flags & O_DIRECTORY) != 0))
    co_return -EINVAL;
  LastName last = (flags & O_NOFOLLOW) != 0 && !path.ends_with('/') ? LastName::looked_up : LastName::followed;
  if (exclusive) last = LastName::left_alone;

  for (int attempt = 0; attempt < kOpenAttempts; ++attempt) {
    PathEnd end = co_await walk_path(files_, caller_, path, last, Use::open);
    if (const Errno error = creates ? end.error : end.error_or_missing()) co_return -error;
    if (!end.file.empty()) co_return co_await open_existing(std::move(end), flags);
    const CallResult created = co_await create(std::move(end), flags, mode);
    if (created != -EEXIST || exclusive) co_return created;
  }
  co_return -ESTALE;
}

Task<CallResult> LibraryFront::open_existing(PathEnd found, int flags) {
  const FileType type = found.attributes.type;
  const bool writable = (flags & O_ACCMODE) != O_RDONLY;
  const bool truncating = (flags & O_TRUNC) != 0;
  if (type != FileType::directory && (flags & O_DIRECTORY) != 0) co_return -ENOTDIR;
  if (type == FileType::directory && (writable || truncating || (flags & O_CREAT) != 0)) co_return -EISDIR;
  if (type == FileType::symlink) co_return -ELOOP;
  if (type != FileType::directory && type != FileType::regular) co_return -ENXIO;
  if (read_only_ && (writable || truncating)) co_return -EROFS;

  const auto descriptor = std::make_shared<Descriptor>(open_files_, found.file, flags);
  // Register the open first, so that the file stays usable if it is removed from now on.
  if (type == FileType::regular) descriptor->open = co_await open_files_.open(caller_, found.file, writable);
  if (const Errno error = co_await open_files_.permit(caller_, found.file, rights_to_open(flags))) co_return -error;
  if (descriptor->open == nullptr) co_return enter(descriptor);
  co_return co_await start(descriptor, flags);
}

Task<CallResult> LibraryFront::start(Held descriptor, int flags) {
  const Errno error = co_await open_files_.start(*descriptor->open, flags);
  co_return error != 0 ? -error : enter(descriptor);
}

// The create always fails if the name exists, even without O_EXCL. Only a file that we made ourselves may be opened
// without checking its permissions.
Task<CallResult> LibraryFront::create(PathEnd missing, int flags, mode_t mode) {
  if (is_dot_or_dot_dot(missing.name)) co_return -EEXIST;
  if (missing.must_be_directory) co_return -EISDIR;
  CreateArgs args{missing.directory, missing.name, FileType::regular};
  args.set_mode(mode & ALLPERMS, umask_);
  const Result<DescribedFile> made = co_await create_file(files_, caller_, args);
  if (!made) co_return -made.error().code;
  const auto descriptor = std::make_shared<Descriptor>(open_files_, made->file, flags);
  descriptor->open = co_await open_files_.open(caller_, descriptor->file, (flags & O_ACCMODE) != O_RDONLY);
  co_return co_await start(descriptor, flags & ~O_TRUNC);
}

Task<CallResult> LibraryFront::stat_path(std::string path, LastName last, struct stat* into) {
  if (path.ends_with('/')) last = LastName::followed;
  const PathEnd end = co_await walk_path(files_, caller_, std::move(path), last, Use::browse);
  if (const Errno error = end.error_or_missing()) co_return -error;
  Result<Attributes> attributes = end.attributes;
  if (open_files_.is_open(end.file)) {
    if (const Errno error = co_await open_files_.written(end.file)) co_return -error;
    attributes = co_await stat_file(files_, caller_, end.file, Use::browse);
    if (!attributes) co_return -attributes.error().code;
    open_files_.overlay(end.file, *attributes);
  }
  *into = to_stat(*attributes);
  co_return 0;
}

Task<CallResult> LibraryFront::make_directory(std::string path, mode_t mode) {
  const PathEnd end = co_await walk_path(files_, caller_, std::move(path), LastName::left_alone, Use::browse);
  if (end.error != 0) co_return -end.error;
  if (is_dot_or_dot_dot(end.name)) co_return -EEXIST;
  CreateArgs args{end.directory, end.name, FileType::directory};
  args.set_mode(mode & (ACCESSPERMS | S_ISVTX), umask_);
  const CreateReply reply = co_await files_.call(caller_, args);
  co_return -to_errno(reply.status);
}

Task<CallResult> LibraryFront::remove(std::string path, bool is_directory) {
  const PathEnd end = co_await walk_path(files_, caller_, std::move(path), LastName::looked_up, Use::browse);
  if (const Errno error = end.error_or_missing()) co_return -error;
  if (is_directory != (end.attributes.type == FileType::directory)) co_return is_directory ? -ENOTDIR : -EISDIR;
  if (is_dot_or_dot_dot(end.name)) co_return -EINVAL;
  const RemoveArgs args{end.directory, end.name, is_directory};
  co_return -(co_await open_files_.remove(caller_, args, end.file));
}

Task<CallResult> LibraryFront::rename(std::string from, std::string to) {
  const PathEnd moved = co_await walk_path(files_, caller_, std::move(from), LastName::looked_up, Use::browse);
  if (const Errno error = moved.error_or_missing()) co_return -error;
  const PathEnd victim = co_await walk_path(files_, caller_, std::move(to), LastName::looked_up, Use::browse);
  if (victim.error != 0) co_return -victim.error;
  if (is_dot_or_dot_dot(moved.name) || is_dot_or_dot_dot(victim.name)) co_return -EBUSY;

  const bool is_directory = moved.attributes.type == FileType::directory;
  if (!is_directory && victim.must_be_directory) co_return -ENOTDIR;
  if (!victim.file.empty() && is_directory != (victim.attributes.type == FileType::directory))
    co_return is_directory ? -ENOTDIR : -EISDIR;
  const RenameArgs args{moved.directory, moved.name, victim.directory, victim.name};
  co_return -(co_await open_files_.rename(caller_, args, moved.file, victim.file));
}

}  // namespace tailorfs
