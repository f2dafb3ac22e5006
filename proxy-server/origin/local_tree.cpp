#include "proxy-server/origin/local_tree.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <linux/magic.h>
#include <linux/openat2.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#include <bit>
#include <climits>
#include <filesystem>
#include <mutex>

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs {
namespace {

constexpr int kHold = O_PATH | O_NOFOLLOW | O_CLOEXEC;
constexpr int kIdentifyOnly = 0x200;  // AT_HANDLE_FID, from Linux 6.5.

UniqueFd open_beneath(int directory, const char* path) {
  const open_how how{.flags = kHold, .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS};
  return UniqueFd(static_cast<int>(syscall(SYS_openat2, directory, path, &how, sizeof how)));
}

Result<struct statx> examine(int fd) {
  struct statx status{};
  if (statx(fd, "", AT_EMPTY_PATH, STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID, &status) != 0) return last_error();
  return status;
}

uint64_t device_of(const struct statx& status) { return makedev(status.stx_dev_major, status.stx_dev_minor); }

FileType type_of(uint32_t mode) {
  switch (mode & S_IFMT) {
    case S_IFREG: return FileType::regular;
    case S_IFDIR: return FileType::directory;
    case S_IFLNK: return FileType::symlink;
    case S_IFBLK: return FileType::block_device;
    case S_IFCHR: return FileType::character_device;
    case S_IFSOCK: return FileType::socket;
    default: return FileType::fifo;
  }
}

WallTime time_of(statx_timestamp time) {
  constexpr int64_t kLimit = 9'000'000'000;  // About as many seconds as a WallTime holds.
  return WallTime(std::chrono::seconds(std::clamp<int64_t>(time.tv_sec, -kLimit, kLimit)) + Duration(time.tv_nsec));
}

Attributes attributes_of(const struct statx& status, LocalInode inode, uint64_t fsid) {
  return {.type = type_of(status.stx_mode),
          .mode = status.stx_mode & uint32_t{ALLPERMS},
          .links = status.stx_nlink,
          .uid = status.stx_uid,
          .gid = status.stx_gid,
          .size = status.stx_size,
          .used = status.stx_blocks * S_BLKSIZE,
          .device = {status.stx_rdev_major, status.stx_rdev_minor},
          .fsid = fsid,
          .file_id = inode.volume == 0 ? inode.number : hash64(pack(inode)),
          .atime = time_of(status.stx_atime),
          .mtime = time_of(status.stx_mtime),
          .ctime = time_of(status.stx_ctime)};
}

// The kernel's own handle holds the inode's generation, and asking for it takes no privilege. FUSE's handles last only
// while the inode is cached.
std::optional<uint64_t> generation_of(int fd, int64_t volume_type) {
  constexpr int64_t kFuseType = 0x65735546;  // In the kernel's headers only since Linux 5.17.
  if (volume_type != kFuseType) {
    alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> space{};
    auto* handle = reinterpret_cast<file_handle*>(space.data());
    for (const int flags : {AT_EMPTY_PATH, AT_EMPTY_PATH | kIdentifyOnly}) {
      handle->handle_bytes = MAX_HANDLE_SZ;
      int mount = 0;
      if (name_to_handle_at(fd, "", handle, &mount, flags) != 0) continue;
      return hash64({space.data() + sizeof(file_handle), handle->handle_bytes});
    }
  }
  return std::nullopt;
}

// Second best as a generation, because an inode can be used again within one tick.
uint64_t birth_of(const struct statx& status) {
  return (status.stx_mask & STATX_BTIME) != 0 ? time_of(status.stx_btime).time_since_epoch().count() : 0;
}

}  // namespace

Result<std::string> path_of_descriptor(int fd) {
  std::error_code error;
  std::string path = std::filesystem::read_symlink(fmt::format("/proc/self/fd/{}", fd), error);
  if (error) return Error{error.value(), {}};
  return path;
}

std::optional<FileKey> FileKey::of(const Handle& handle) { return unpack<FileKey>(handle.view()); }

Handle FileKey::handle() const { return Handle::copy_of(pack(*this)); }

std::string LocalFile::alias() const { return fmt::format("/proc/self/fd/{}", fd.get()); }

Result<UniqueFd> LocalFile::open(int flags) const {
  if (!is(FileType::regular) && !is(FileType::directory)) return Error{EINVAL, {}};
  UniqueFd opened(::open(alias().c_str(), flags | O_CLOEXEC));
  if (!opened) return last_error();
  return opened;
}

Result<std::unique_ptr<LocalTree>> LocalTree::open(const std::string& path, uint64_t first_verifier) {
  const auto refuse = [&](int code) {
    Error error = system_error("cannot export " + path, code);
    error.message += "; set server.export to a directory that this user can read";
    return error;
  };
  auto tree = std::make_unique<LocalTree>();
  tree->verifier_ = first_verifier;
  tree->root_ = UniqueFd(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!tree->root_) return refuse(errno);
  const auto status = examine(tree->root_.get());
  if (!status) return refuse(status.error().code);
  const auto volume = volume_of(tree->root_.get());
  if (!volume) return refuse(volume.error().code);
  tree->root_device_ = device_of(*status);
  tree->root_volume_ = *volume;
  tree->bind_mounts_.emplace(tree->root_.get(), status->stx_mnt_id);
  // Kernels before 5.6 lack it, and some containers forbid it.
  tree->has_openat2_ = static_cast<bool>(open_beneath(tree->root_.get(), "."));

  const Result<LocalFile> root = tree->find(".");
  if (!root) return refuse(root.error().code);
  if (!root->open(O_RDONLY)) return Error{ENOENT, fmt::format("cannot export {} without /proc; mount it", path)};
  tree->root_key_ = root->key;
  tree->root_may_be_reborn_ = root->copy_ups.has_value();
  return tree;
}

Result<LocalTree::Volume> LocalTree::volume_of(int fd) {
  struct statfs status{};
  if (fstatfs(fd, &status) != 0) return last_error();
  return Volume{std::bit_cast<uint64_t>(status.f_fsid), status.f_type};
}

UniqueFd LocalTree::descend(int directory, const std::string& path) const {
  return has_openat2_ ? open_beneath(directory, path.c_str()) : UniqueFd(openat(directory, path.c_str(), kHold));
}

Result<LocalFile> LocalTree::find(std::string_view path) {
  // Unlike a lookup of ".", this works when the root has lost its search permission.
  if (path == ".") return identify(UniqueFd(fcntl(root_.get(), F_DUPFD_CLOEXEC, 0)));
  UniqueFd reached;
  while (true) {
    size_t end = path.find('/');
    if (has_openat2_) end = path.size() < PATH_MAX ? std::string_view::npos : path.rfind('/', PATH_MAX - 1);
    UniqueFd next = descend(reached ? reached.get() : root_.get(), std::string(path.substr(0, end)));
    if (!next) return last_error();
    if (end == std::string_view::npos) return identify(std::move(next));
    reached = std::move(next);
    path.remove_prefix(end + 1);
  }
}

Result<LocalFile> LocalTree::child(const LocalFile& directory, const std::string& name) {
  const bool stays = name == ".." && directory.key.inode == root_key_.inode;
  return identify(UniqueFd(openat(directory.fd.get(), stays ? "." : name.c_str(), kHold)));
}

Result<LocalFile> LocalTree::identify(UniqueFd fd) {
  if (!fd) return last_error();
  auto modes = true_modes();
  const auto status = examine(fd.get());
  modes.unlock();
  if (!status) return status.error();

  LocalInode inode{.number = status->stx_ino};
  Result<Volume> volume = root_volume_;
  if (device_of(*status) != root_device_) {
    volume = volume_of(fd.get());
    if (!volume) return volume.error();
    // Device numbers may change with a reboot, so they serve only where the fsid says nothing.
    inode.volume = volume->fsid != 0 && volume->fsid != root_volume_.fsid ? volume->fsid : device_of(*status);
  }
  const auto alias = bind_mounts_->find(status->stx_mnt_id);
  if (!alias) return alias.error();
  // A directory has one parent and its own mounts. A file is best shared, as a hard link is: one handle has one cache.
  const bool stands_apart = *alias && (S_ISDIR(status->stx_mode) || (*alias)->has_other_rules);
  if (stands_apart) inode.volume = hash64(pack(inode.volume, (*alias)->id));

  const std::optional<uint64_t> generation = generation_of(fd.get(), volume->type);
  const bool is_on_overlay = volume->type == OVERLAYFS_SUPER_MAGIC;
  return LocalFile{.fd = std::move(fd),
                   .key = {inode, generation.value_or(birth_of(*status))},
                   .attributes = attributes_of(*status, inode, stands_apart ? inode.volume : 0),
                   .is_on_overlay = is_on_overlay,
                   .copy_ups = is_on_overlay && !generation ? std::optional(copy_ups_of(inode.volume)) : std::nullopt};
}

CopyUps LocalTree::copy_ups_of(uint64_t volume) {
  const std::lock_guard lock(overlays_mutex_);
  return overlays_.emplace(volume, CopyUps{std::chrono::system_clock::now()}).first->second;
}

std::optional<Attributes> LocalTree::current_attributes(const LocalFile& file) {
  const auto modes = true_modes();
  const auto status = examine(file.fd.get());
  if (!status) return std::nullopt;
  return attributes_of(*status, file.key.inode, file.attributes.fsid);
}

Result<bool> LocalTree::list(const LocalFile& directory, uint64_t cookie, const Visitor& visit) {
  if (!directory.is(FileType::directory)) return Error{ENOTDIR, {}};
  const Result<UniqueFd> fd = directory.open(O_RDONLY);
  if (!fd) return fd.error();
  if (cookie != 0 && lseek(fd->get(), static_cast<off_t>(cookie), SEEK_SET) < 0) return last_error();
  alignas(dirent) std::array<char, 32 * KiB> buffer;
  while (true) {
    const ssize_t size = getdents64(fd->get(), buffer.data(), buffer.size() - sizeof(dirent));
    if (size < 0) return last_error();
    if (size == 0) return true;
    for (ssize_t at = 0; at < size;) {
      static_assert(sizeof(dirent) == sizeof(dirent64));
      const auto& entry = *reinterpret_cast<const dirent*>(buffer.data() + at);
      if (!visit(entry)) return false;
      at += entry.d_reclen;
    }
  }
}

Result<UniqueFd> LocalTree::open_as_owner(const LocalFile& file, int flags) {
  if (Result<UniqueFd> fd = file.open(flags); fd || fd.error().code != EACCES) return fd;
  // Without privilege, the only way is to grant the access for as long as the open takes.
  const std::unique_lock lock(modes_);
  const auto status = examine(file.fd.get());
  if (!status) return status.error();
  const mode_t mode = status->stx_mode & ALLPERMS;
  if (chmod(file.alias().c_str(), mode | (flags == O_RDONLY ? S_IRUSR : S_IWUSR)) != 0) return Error{EACCES, {}};
  Result<UniqueFd> fd = file.open(flags);
  if (chmod(file.alias().c_str(), mode) != 0) return last_error();
  return fd;
}

Result<void> LocalTree::set_mode(const LocalFile& file, uint32_t mode) {
  const auto modes = true_modes();
  if (chmod(file.alias().c_str(), mode & ALLPERMS) != 0) return last_error();
  return {};
}

Result<void> LocalTree::sync(const LocalFile& file) {
  if (file.is(FileType::regular) || file.is(FileType::directory)) {
    Result<UniqueFd> fd = file.open(O_RDONLY);
    if (!fd && file.is(FileType::regular)) fd = file.open(O_WRONLY);
    if (fd) {
      const Result<void> synced = sync_with(fsync, file.key, *fd);
      return synced ? close(file.key, std::move(*fd)) : synced;
    }
    const int code = fd.error().code;
    if (code != EACCES && code != EPERM && code != EROFS) return fd.error();
  }
  return sync_volume_of(file);
}

// For what cannot be opened.
Result<void> LocalTree::sync_volume_of(const LocalFile& file) {
  if (file.key.inode.volume == 0) {
    // On ext4, syncing any directory commits the journal, which is enough for a file without data.
    const bool journal_will_do = root_volume_.type == EXT4_SUPER_MAGIC && !file.is(FileType::regular);
    return sync_with(journal_will_do ? fsync : syncfs, root_key_, root_);
  }
  const auto own = examine(file.fd.get());
  const Result<std::string> path = path_of_descriptor(file.fd.get());
  for (std::filesystem::path above = path ? *path : ""; own && above.has_relative_path();) {
    above = above.parent_path();
    const UniqueFd directory(::open(above.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    const auto status = examine(directory.get());
    if (status && device_of(*status) == device_of(*own)) return sync_with(syncfs, file.key, directory);
  }
  ::sync();  // The last resort, since it reports no errors.
  return {};
}

Result<void> LocalTree::sync_with(int (*how)(int), const FileKey& file, const UniqueFd& fd) {
  const std::lock_guard turn(sync_turn_of(file));
  return check_io(how(fd.get()));
}

Result<void> LocalTree::close(const FileKey& file, UniqueFd fd) {
  const std::lock_guard turn(sync_turn_of(file));
  return check_io(::close(fd.release()));
}

Result<void> LocalTree::check_io(int64_t returned) {
  if (returned >= 0) return {};
  ++verifier_;
  return last_error();
}

}  // namespace tailorfs
