#pragma once

#include <dirent.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <functional>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <string>

#include "common/base/result.h"
#include "common/base/unique_fd.h"
#include "proxy-server/origin/bind_mounts.h"
#include "rpc/fs/operations.h"

namespace tailorfs {

// Unique among the files that exist at one time, and steady across reboots.
struct LocalInode {
  uint64_t volume = 0;  // Zero for the file system of the tree's root. An alias counts as another volume.
  uint64_t number = 0;

  auto operator<=>(const LocalInode&) const = default;
  static auto fields(auto& self) { return std::tie(self.volume, self.number); }
};

// What a handle holds. The generation tells apart files that had the same inode, one after the other.
struct FileKey {
  LocalInode inode;
  uint64_t generation = 0;

  static std::optional<FileKey> of(const Handle& handle);
  Handle handle() const;
  bool operator==(const FileKey&) const = default;
  static auto fields(auto& self) { return std::tie(self.inode, self.generation); }
};

// Where overlayfs gives no true generations, the birth time stands in, and a copy-up renews that. Only a lower file is
// ever copied up, and all of those were born before the overlay was first seen.
struct CopyUps {
  WallTime first_seen;

  bool may_renew(uint64_t generation) const { return WallTime(Duration(generation)) <= first_seen; }
};

// A file of any type, held but not open for I/O.
struct LocalFile {
  UniqueFd fd;
  FileKey key;
  Attributes attributes;  // As they were when it was found.
  bool is_on_overlay = false;
  std::optional<CopyUps> copy_ups;

  bool is(FileType type) const { return attributes.type == type; }
  // Names this very file, even a symlink, for system calls that refuse an O_PATH descriptor.
  std::string alias() const;
  // Only for a regular file or a directory.
  Result<UniqueFd> open(int flags) const;
};

// The current errno, without the cost of a message.
inline Error last_error() { return {errno, {}}; }

// Where the file was when it was opened, or has been moved since.
Result<std::string> path_of_descriptor(int fd);

// Whether a listed name could not be examined for a reason of its own (it is gone, forbidden or a dead mount), rather
// than a passing one.
inline bool is_out_of_reach(const Error& error) {
  return error.code == ENOENT || error.code == EACCES || error.code == ENOTCONN || error.code == ESTALE;
}

// The status of a call that could not open a file. Status::jukebox says to try again, once descriptors are free.
inline Status status_of_open(int code) { return code == EMFILE || code == ENFILE ? Status::jukebox : from_errno(code); }

// A directory and what lies beneath it. No member follows a symlink. All may block, are safe from any thread, and act
// with that thread's identity.
class LocalTree {
 public:
  // Returns whether to go on.
  using Visitor = std::function<bool(const dirent& entry)>;

  static Result<std::unique_ptr<LocalTree>> open(const std::string& path, uint64_t first_verifier);

  const FileKey& root() const { return root_key_; }
  bool root_may_be_reborn() const { return root_may_be_reborn_; }
  // `path` is relative to the root, which is ".". It may have any length.
  Result<LocalFile> find(std::string_view path);
  // ".." at the root is the root.
  Result<LocalFile> child(const LocalFile& directory, const std::string& name);
  Result<LocalFile> identify(UniqueFd fd);
  std::optional<Attributes> current_attributes(const LocalFile& file);
  // Visits the entries after the one whose d_off is `cookie`, and says whether it reached the end.
  static Result<bool> list(const LocalFile& directory, uint64_t cookie, const Visitor& visit);

  // Opens a regular file of the process's own user, whatever its mode.
  Result<UniqueFd> open_as_owner(const LocalFile& file, int flags);
  Result<void> set_mode(const LocalFile& file, uint32_t mode);
  // While this is held, no file shows the mode that `open_as_owner` lends it for a moment.
  [[nodiscard]] std::shared_lock<std::shared_mutex> true_modes() { return std::shared_lock(modes_); }

  // Makes a file's data and attributes, or a directory's names, durable.
  Result<void> sync(const LocalFile& file);
  // Calls `how`, such as fsync, on a descriptor of `file`. The kernel hides a write error from descriptors that are
  // opened after one sync has reported it. So a file's syncs take turns, and such an error is in the verifier by then.
  Result<void> sync_with(int (*how)(int), const FileKey& file, const UniqueFd& fd);
  // Closes a descriptor that has changed `file`. Some file systems write only then, so this counts as a sync.
  Result<void> close(const FileKey& file, UniqueFd fd);
  Verifier verifier() const { return Verifier{verifier_.load()}; }
  // Takes what a write or a sync returned. After a failure, unstable data may be lost, so the verifier changes.
  Result<void> check_io(int64_t returned);

 private:
  struct Volume {
    uint64_t fsid = 0;
    int64_t type = 0;
  };

  static Result<Volume> volume_of(int fd);
  UniqueFd descend(int directory, const std::string& path) const;
  CopyUps copy_ups_of(uint64_t volume);
  Result<void> sync_volume_of(const LocalFile& file);
  std::mutex& sync_turn_of(const FileKey& file) { return sync_turns_[file.inode.number % sync_turns_.size()]; }

  UniqueFd root_;
  FileKey root_key_;
  bool root_may_be_reborn_ = false;
  std::optional<BindMounts> bind_mounts_;
  uint64_t root_device_ = 0;
  Volume root_volume_;
  bool has_openat2_ = false;
  std::mutex overlays_mutex_;
  std::unordered_map<uint64_t, CopyUps> overlays_;  // By volume.
  std::shared_mutex modes_;
  std::array<std::mutex, 1024> sync_turns_;
  std::atomic<uint64_t> verifier_;
};

}  // namespace tailorfs

template <>
struct std::hash<tailorfs::LocalInode> {
  size_t operator()(const tailorfs::LocalInode& inode) const { return inode.volume ^ inode.number; }
};
