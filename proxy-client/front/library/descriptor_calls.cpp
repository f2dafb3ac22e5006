#include "proxy-client/front/library/descriptor_calls.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <cerrno>

#include "proxy-client/front/posix/kernel_types.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr size_t kMostDescriptors = 1 << 20;
constexpr uint32_t kListingPage = 128 * KiB;

void fill_dirent(const DirectoryEntry& entry, dirent& into) {
  into = {.d_ino = entry.file_id, .d_off = static_cast<off_t>(entry.cookie), .d_reclen = sizeof into};
  if (entry.attributes) into.d_type = IFTODT(type_bits(entry.attributes->type));
  if (is_dot_or_dot_dot(entry.name)) into.d_type = DT_DIR;
  entry.name.copy(into.d_name, sizeof into.d_name - 1);
}

}  // namespace

DescriptorCalls::DescriptorCalls(Runtime& runtime, ClientFileSystem& files, const Credential& user)
    : files_(files),
      caller_{.credential = user, .may_stay_unsynced = true},
      open_files_(runtime, files, [](const Handle&, const Wcc&) {}) {}

DescriptorCalls::~DescriptorCalls() {
  for (const Held& descriptor : descriptors_) {
    if (descriptor != nullptr) descriptor->open = nullptr;
  }
}

DescriptorCalls::Held DescriptorCalls::find(int fd) const {
  return fd >= 0 && fd < std::ssize(descriptors_) ? descriptors_[fd] : nullptr;
}

CallResult DescriptorCalls::enter(Held descriptor) {
  if (free_numbers_.empty()) {
    if (descriptors_.size() == kMostDescriptors) return -EMFILE;
    free_numbers_.push_back(static_cast<int>(descriptors_.size()));
    descriptors_.emplace_back();
  }
  const int fd = free_numbers_.back();
  free_numbers_.pop_back();
  descriptors_[fd] = std::move(descriptor);
  return fd;
}

Task<CallResult> DescriptorCalls::close(int fd) {
  Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  descriptors_[fd] = nullptr;
  free_numbers_.push_back(fd);
  const bool has_unlocked = locks_.drop_process(descriptor->file, process_);
  Errno error = 0;
  if ((descriptor->flags & O_ACCMODE) != O_RDONLY) error = co_await open_files_.close(*descriptor->open);
  if (descriptor->open == nullptr || !(has_unlocked || descriptor->open->has_locked)) co_return -error;
  // The open's own locks go with it.
  const OpenFile open = *descriptor->open;
  descriptor.reset();
  co_await locks_.reported(open);
  co_return -error;
}

Task<CallResult> DescriptorCalls::lock_file(int fd, int operation) {
  const Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  const int kind = operation & ~LOCK_NB;
  if (kind != LOCK_SH && kind != LOCK_EX && kind != LOCK_UN) co_return -EINVAL;
  if (descriptor->open == nullptr) co_return -EISDIR;
  const Lock lock = to_lock(kind, locks_.owner_of(*descriptor->open), getpid());
  co_return -(co_await locks_.set(descriptor->open, lock, (operation & LOCK_NB) == 0));
}

Task<CallResult> DescriptorCalls::lock_range(int fd, int command, struct flock* range) {
  const Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  const bool is_of_open = command == F_OFD_GETLK || command == F_OFD_SETLK || command == F_OFD_SETLKW;
  if (is_of_open ? range->l_pid != 0 : command != F_GETLK && command != F_SETLK && command != F_SETLKW)
    co_return -EINVAL;
  if (descriptor->open == nullptr) co_return -EISDIR;
  const Result<int64_t> start = co_await offset_of(descriptor, range->l_start, range->l_whence);
  if (!start) co_return -start.error().code;
  Result<Lock> lock = to_lock({.l_type = range->l_type, .l_start = *start, .l_len = range->l_len, .l_pid = getpid()});
  if (!lock) co_return -lock.error().code;
  lock->owner.id = is_of_open ? locks_.owner_of(*descriptor->open) : process_;

  if (command == F_GETLK || command == F_OFD_GETLK) {
    const Result<struct flock> found = co_await locks_.test(descriptor->open, *lock);
    if (found && found->l_type == F_UNLCK) range->l_type = F_UNLCK;
    if (found && found->l_type != F_UNLCK) *range = *found;
    co_return -found.error().code;
  }
  const int lacking = lock->mode == LockMode::shared ? O_WRONLY : O_RDONLY;
  if (lock->mode != LockMode::none && (descriptor->flags & O_ACCMODE) == lacking) co_return -EBADF;
  co_return -(co_await locks_.set(descriptor->open, *lock, command == F_SETLKW || command == F_OFD_SETLKW));
}

Task<Result<void>> DescriptorCalls::close_all() {
  descriptors_.clear();
  return open_files_.close_all();
}

Task<CallResult> DescriptorCalls::read(int fd, std::span<char> into, std::optional<int64_t> offset) {
  const Held descriptor = find(fd);
  if (!descriptor || (descriptor->flags & O_ACCMODE) == O_WRONLY) co_return -EBADF;
  if (descriptor->open == nullptr) co_return -EISDIR;
  if (offset.value_or(0) < 0) co_return -EINVAL;
  if (offset) co_return co_await read_at(descriptor, into, *offset);

  const auto alone = co_await descriptor->positioning.acquire();
  if (const Errno error = co_await find_position(descriptor)) co_return -error;
  const CallResult count = co_await read_at(descriptor, into, descriptor->position);
  if (count > 0) descriptor->position += count;
  co_return count;
}

Task<CallResult> DescriptorCalls::read_at(Held descriptor, std::span<char> into, uint64_t offset) {
  size_t done = 0;
  while (done < into.size()) {
    const auto count = static_cast<uint32_t>(std::min<size_t>(into.size() - done, kMaxTransfer));
    const ReadReply reply = co_await open_files_.read(*descriptor->open, offset + done, count);
    if (!reply.ok() && done == 0) co_return -to_errno(reply.status);
    if (!reply.ok()) break;
    done += reply.data.view().copy(&into[done], count);
    if (reply.eof || reply.data.size() < count) break;
  }
  co_return static_cast<CallResult>(done);
}

Task<CallResult> DescriptorCalls::write(int fd, std::string_view data, std::optional<int64_t> offset) {
  const Held descriptor = find(fd);
  if (!descriptor || (descriptor->flags & O_ACCMODE) == O_RDONLY) co_return -EBADF;
  if (offset.value_or(0) < 0) co_return -EINVAL;
  Semaphore::Permit alone;
  if (!offset) alone = co_await descriptor->positioning.acquire();
  const CallResult count = co_await write_at(descriptor, data, offset.value_or(descriptor->position));
  if (count <= 0) co_return count;
  if (!offset) {
    descriptor->has_appended = (descriptor->flags & O_APPEND) != 0;
    if (!descriptor->has_appended) descriptor->position += count;
  }
  const bool syncs = (descriptor->flags & O_DSYNC) != 0;  // O_SYNC includes that bit.
  if (!open_files_.write_waits(syncs)) co_return count;
  const Errno error = co_await open_files_.finish_write(*descriptor->open, syncs);
  co_return error != 0 ? -error : count;
}

Task<CallResult> DescriptorCalls::write_at(Held descriptor, std::string_view data, uint64_t offset) {
  const bool appends = (descriptor->flags & O_APPEND) != 0;
  if (!appends && data.size() > INT64_MAX - offset) co_return -EFBIG;
  size_t done = 0;
  while (done < data.size()) {
    const std::string_view part = data.substr(done, kMaxTransfer);
    OpenFile& open = *descriptor->open;
    Errno error = co_await open_files_.room(open);
    if (error == 0) error = appends ? open_files_.append(open, part) : open_files_.write(open, offset + done, part);
    if (error != 0 && done == 0) co_return -error;
    if (error != 0) break;
    done += part.size();
  }
  co_return static_cast<CallResult>(done);
}

Task<CallResult> DescriptorCalls::seek(int fd, int64_t offset, int whence) {
  const Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  const auto alone = co_await descriptor->positioning.acquire();
  const Result<int64_t> position = co_await offset_of(descriptor, offset, whence);
  if (!position) co_return -position.error().code;
  descriptor->position = *position;
  descriptor->has_appended = false;
  descriptor->listed.clear();
  descriptor->listed_all = false;
  co_return *position;
}

Task<Result<int64_t>> DescriptorCalls::offset_of(Held descriptor, int64_t offset, int whence) {
  uint64_t base = 0;
  if (whence == SEEK_CUR) {
    if (const Errno error = co_await find_position(descriptor)) co_return Error{error};
    base = descriptor->position;
  } else if (whence == SEEK_END && descriptor->open != nullptr) {
    const Result<Attributes> attributes = co_await attributes_of(descriptor);
    if (!attributes) co_return attributes.error();
    base = attributes->size;
  } else if (whence != SEEK_SET) {
    co_return Error{EINVAL};
  }
  int64_t position = 0;
  if (__builtin_add_overflow(base, offset, &position)) co_return Error{EOVERFLOW};
  if (position < 0) co_return Error{EINVAL};
  co_return position;
}

Task<Errno> DescriptorCalls::find_position(Held descriptor) {
  if (!descriptor->has_appended) co_return 0;
  const Result<Attributes> attributes = co_await attributes_of(descriptor);
  if (!attributes) co_return attributes.error().code;
  descriptor->position = attributes->size;
  descriptor->has_appended = false;
  co_return 0;
}

Task<CallResult> DescriptorCalls::sync(int fd) {
  const Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  if (descriptor->open == nullptr) co_return -(co_await open_files_.sync_at_origin(caller_, descriptor->file));
  co_return -(co_await open_files_.sync(*descriptor->open));
}

Task<CallResult> DescriptorCalls::truncate(int fd, int64_t size) {
  const Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  if (size < 0 || (descriptor->flags & O_ACCMODE) == O_RDONLY) co_return -EINVAL;
  co_return -(co_await open_files_.resize(*descriptor->open, size));
}

Task<Result<Attributes>> DescriptorCalls::attributes_of(Held descriptor) {
  if (descriptor->open != nullptr) return open_files_.stat(*descriptor->open);
  return stat_file(files_, caller_, descriptor->file, Use::browse);
}

Task<CallResult> DescriptorCalls::stat_open(int fd, struct stat* into) {
  const Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  const Result<Attributes> attributes = co_await attributes_of(descriptor);
  if (attributes) *into = to_stat(*attributes);
  co_return -attributes.error().code;
}

Task<CallResult> DescriptorCalls::read_directory(int fd, dirent* into) {
  const Held descriptor = find(fd);
  if (!descriptor) co_return -EBADF;
  if (descriptor->open != nullptr) co_return -ENOTDIR;
  const auto alone = co_await descriptor->positioning.acquire();
  std::vector<DirectoryEntry>& listed = descriptor->listed;
  if (listed.empty() && !descriptor->listed_all) {
    co_await open_files_.tidied(descriptor->file);
    const ReaddirArgs args{
        .directory = descriptor->file, .cookie = descriptor->position, .max_bytes = kListingPage, .plus = true};
    ReaddirReply reply = co_await files_.call(caller_, args);
    if (!reply.ok()) co_return -to_errno(reply.status);
    listed = std::move(reply.entries);
    std::ranges::reverse(listed);
    descriptor->listed_all = reply.eof;
  }
  if (listed.empty()) co_return 0;
  fill_dirent(listed.back(), *into);
  descriptor->position = listed.back().cookie;
  listed.pop_back();
  co_return 1;
}

}  // namespace tailorfs
