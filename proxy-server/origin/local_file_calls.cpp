#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#include "proxy-server/origin/local_call.h"

namespace tailorfs {
namespace {

constexpr uint64_t kMaxOffset = INT64_MAX;
// Smaller writes are often written over again before their COMMIT.
constexpr size_t kEarlyWriteOut = 128 * KiB;

timespec timespec_of(const NewTime& time) {
  if (time.how == NewTime::How::keep) return {.tv_nsec = UTIME_OMIT};
  if (time.how == NewTime::How::server_time) return {.tv_nsec = UTIME_NOW};
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time.time);
  return {seconds.time_since_epoch().count(), (time.time - seconds).count()};
}

Result<void> set_times(const LocalFile& file, const NewTime& atime, const NewTime& mtime) {
  if (atime.how == NewTime::How::keep && mtime.how == NewTime::How::keep) return {};
  const std::array times{timespec_of(atime), timespec_of(mtime)};
  if (utimensat(AT_FDCWD, file.alias().c_str(), times.data(), 0) == 0) return {};
  // NFS lets any writer set one time to the present. A system call lets it only set both.
  const bool touches = atime.how != NewTime::How::given && mtime.how != NewTime::How::given;
  if (errno == EPERM && touches && utimensat(AT_FDCWD, file.alias().c_str(), nullptr, 0) == 0) return {};
  return last_error();
}

// Gives fewer than `count` bytes only at the end of the file, which is likely to come after `expected` bytes.
Result<Bytes> read_at(int fd, uint64_t offset, size_t count, size_t expected) {
  Bytes data = Bytes::uninitialized(count);
  size_t done = 0;
  while (done < count) {
    const std::span<char> rest = data.writable().subspan(done);
    const ssize_t size = pread(fd, rest.data(), rest.size(), static_cast<off_t>(offset + done));
    if (size < 0) return last_error();
    done += size;
    if (size == 0 || done == expected) break;
  }
  return data.slice(0, done);
}

}  // namespace

// The server cannot know what was allowed when the client opened the file. So the owner may do anything, and whoever
// may execute a file may read it.
Result<UniqueFd> LocalCall::open_data(const LocalFile& file, int flags) {
  if (!file.is(FileType::regular)) return Error{file.is(FileType::directory) ? EISDIR : EINVAL, {}};
  Result<UniqueFd> fd = file.open(flags);
  if (fd || fd.error().code != EACCES) return fd;
  if (file.attributes.uid == actor_.uid()) return actor_.as_server([&] { return tree_.open_as_owner(file, flags); });
  if (flags == O_RDONLY && actor_.may(file, X_OK)) return actor_.as_server([&] { return file.open(flags); });
  return fd;
}

// Without its `index` option, overlayfs copies up only one name of a lower file, which is another file from then on.
// The handle stays with the other names, and so would every later write.
Result<UniqueFd> LocalCall::open_to_write(const LocalFile& file) {
  Result<UniqueFd> fd = open_data(file, O_WRONLY);
  if (!fd || !file.is_on_overlay || file.attributes.links < 2) return fd;
  const Result<LocalFile> opened = tree_.identify(UniqueFd(fcntl(fd->get(), F_DUPFD_CLOEXEC, 0)));
  if (!opened) return opened.error();
  if (opened->key.inode != file.key.inode) return Error{ESTALE, {}};
  return fd;
}

// Each step may undo part of a later one: a new size sets the times, and a new owner clears set-id bits.
Result<void> LocalCall::change(const LocalFile& file, const NewAttributes& changes) {
  if (changes.size) {
    if (*changes.size > kMaxOffset) return Error{EFBIG, {}};
    Result<UniqueFd> fd = open_to_write(file);
    if (!fd) return fd.error();
    if (ftruncate(fd->get(), static_cast<off_t>(*changes.size)) != 0) return last_error();
    if (Result<void> closed = tree_.close(file.key, std::move(*fd)); !closed) return closed;
  }
  if (changes.uid || changes.gid) {
    constexpr uint32_t kKeep = UINT32_MAX;
    if (fchownat(file.fd.get(), "", changes.uid.value_or(kKeep), changes.gid.value_or(kKeep), AT_EMPTY_PATH) != 0) {
      return last_error();
    }
  }
  if (changes.mode && !file.is(FileType::symlink)) {
    if (Result<void> set = tree_.set_mode(file, *changes.mode); !set) return set;
  }
  return set_times(file, changes.atime, changes.mtime);
}

Result<void> LocalCall::sync(const LocalFile& file) {
  return actor_.as_server([&] { return tree_.sync(file); });
}

FileReply LocalCall::run(const GetattrArgs& /*args*/, const LocalFile& file) {
  FileReply reply;
  reply.attributes = file.attributes;
  return reply;
}

SetattrReply LocalCall::run(const SetattrArgs& args, const LocalFile& file) {
  if (args.guard && *args.guard != file.attributes.ctime) return failure<SetattrReply>(Status::not_sync);
  const Result<void> changed = change(file, args.changes);
  return reply_for<SetattrReply>(changed ? sync(file) : changed);
}

AccessReply LocalCall::run(const AccessArgs& args, const LocalFile& file) {
  AccessReply reply;
  reply.attributes = file.attributes;
  const auto modes = tree_.true_modes();
  const auto grant = [&](uint32_t bits, int rights) {
    if ((args.wanted & bits) != 0 && actor_.may(file, rights)) reply.granted |= args.wanted & bits;
  };
  if (file.is(FileType::directory)) {
    grant(may::read, R_OK);
    grant(may::lookup, X_OK);
    grant(may::modify | may::extend | may::remove, W_OK | X_OK);
    return reply;
  }
  // One question settles the usual file.
  grant(may::read | may::modify | may::extend, R_OK | W_OK);
  if (reply.granted == 0) {
    grant(may::read, R_OK);
    grant(may::modify | may::extend, W_OK);
  }
  if ((file.attributes.mode & (S_IXUSR | S_IXGRP | S_IXOTH)) != 0) grant(may::execute, X_OK);
  return reply;
}

ReadlinkReply LocalCall::run(const ReadlinkArgs& /*args*/, const LocalFile& file) {
  if (!file.is(FileType::symlink)) return failure<ReadlinkReply>(Status::invalid);
  std::array<char, kMaxPathLength> target{};
  const ssize_t size = readlinkat(file.fd.get(), "", target.data(), target.size());
  if (size < 0) return failure<ReadlinkReply>(last_error());
  ReadlinkReply reply;
  reply.target.assign(target.data(), size);
  reply.attributes = tree_.current_attributes(file);
  return reply;
}

ReadReply LocalCall::run(const ReadArgs& args, const LocalFile& file) {
  const Result<UniqueFd> fd = open_data(file, O_RDONLY);
  if (!fd) return failure<ReadReply>(fd.error());
  const uint64_t offset = std::min(args.offset, kMaxOffset);
  const uint64_t wanted = std::min<uint64_t>({args.count, kMaxTransfer, kMaxOffset - offset});
  const uint64_t expected = file.attributes.size - std::min(offset, file.attributes.size);
  // A small file must not keep a large buffer alive. One byte more shows whether it has grown.
  Result<Bytes> data = read_at(fd->get(), offset, std::min(wanted, expected + 1), expected);
  if (data && data->size() > expected && data->size() < wanted) data = read_at(fd->get(), offset, wanted, wanted);
  if (!data) return failure<ReadReply>(data.error());
  const size_t done = data->size();
  ReadReply reply;
  reply.eof = done < wanted;
  reply.data = std::move(*data);
  reply.attributes = tree_.current_attributes(file);
  if (reply.attributes && offset + done >= reply.attributes->size) reply.eof = true;
  return reply;
}

WriteReply LocalCall::run(const WriteArgs& args, const LocalFile& file) {
  Result<UniqueFd> fd = open_to_write(file);
  if (!fd) return failure<WriteReply>(fd.error());
  if (args.offset > kMaxOffset - args.data.size()) return failure<WriteReply>(Status::file_too_big);
  WriteReply reply;
  reply.verifier = tree_.verifier();  // Taken first, so that any failure that could lose this data changes it.
  reply.stability = args.stability;
  const auto offset = static_cast<off_t>(args.offset);
  while (reply.count < args.data.size()) {
    const std::string_view rest = args.data.view().substr(reply.count);
    const ssize_t size = pwrite(fd->get(), rest.data(), rest.size(), offset + reply.count);
    if (const Result<void> written = tree_.check_io(size); !written) return failure<WriteReply>(written.error());
    if (size == 0) return failure<WriteReply>(Status::io);
    reply.count += size;
  }

  Result<void> synced;
  if (args.stability != Stability::unstable) {
    synced = tree_.sync_with(args.stability == Stability::file_sync ? fsync : fdatasync, file.key, *fd);
  } else if (reply.count >= kEarlyWriteOut) {
    // This only starts the I/O. A failure is kept for the next fsync.
    sync_file_range(fd->get(), offset, reply.count, SYNC_FILE_RANGE_WRITE);
  }
  if (synced) synced = tree_.close(file.key, std::move(*fd));
  return synced ? reply : failure<WriteReply>(synced.error());
}

CommitReply LocalCall::run(const CommitArgs& /*args*/, const LocalFile& file) {
  if (!file.is(FileType::regular)) {
    return failure<CommitReply>(file.is(FileType::directory) ? Status::is_directory : Status::invalid);
  }
  auto reply = reply_for<CommitReply>(sync(file));
  reply.verifier = tree_.verifier();
  return reply;
}

FsstatReply LocalCall::run(const FsstatArgs& /*args*/, const LocalFile& file) {
  struct statvfs volume{};
  if (fstatvfs(file.fd.get(), &volume) != 0) return failure<FsstatReply>(last_error());
  FsstatReply reply;
  reply.attributes = file.attributes;
  reply.total_bytes = volume.f_blocks * volume.f_frsize;
  reply.free_bytes = volume.f_bfree * volume.f_frsize;
  reply.available_bytes = volume.f_bavail * volume.f_frsize;
  reply.total_files = volume.f_files;
  reply.free_files = volume.f_ffree;
  reply.available_files = volume.f_favail;
  return reply;
}

FsinfoReply LocalCall::run(const FsinfoArgs& /*args*/, const LocalFile& file) {
  FsinfoReply reply;
  reply.attributes = file.attributes;
  return reply;
}

PathconfReply LocalCall::run(const PathconfArgs& /*args*/, const LocalFile& file) {
  const auto limit = [&](int name, uint32_t most) {
    const int64_t value = fpathconf(file.fd.get(), name);
    return value < 0 ? most : static_cast<uint32_t>(std::min<int64_t>(value, most));
  };
  PathconfReply reply;
  reply.attributes = file.attributes;
  reply.max_links = limit(_PC_LINK_MAX, INT32_MAX);
  reply.max_name = limit(_PC_NAME_MAX, kMaxNameLength);
  return reply;
}

}  // namespace tailorfs
