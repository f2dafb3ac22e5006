#pragma once

#include <dirent.h>
#include <sys/stat.h>

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "proxy-client/front/posix/path_walk.h"

namespace tailorfs {

// What the system call of the same name returns, or a negated errno value.
using CallResult = int64_t;

// The POSIX file calls, for an application that runs the client itself: paths, descriptors and offsets over OpenFiles.
// Memory that a call is given must outlive the call.
class LibraryFront {
 public:
  LibraryFront(Runtime& runtime, ClientFileSystem& files, const Credential& user, mode_t umask);
  LibraryFront(const LibraryFront&) = delete;

  // Without an offset, these two use and move the descriptor's.
  Task<CallResult> read(int fd, std::span<char> into, std::optional<int64_t> offset);
  Task<CallResult> write(int fd, std::string_view data, std::optional<int64_t> offset);
  Task<CallResult> seek(int fd, int64_t offset, int whence);
  Task<CallResult> sync(int fd);
  Task<CallResult> truncate(int fd, int64_t size);
  Task<CallResult> stat_open(int fd, struct stat* into);
  // Gives 1, or 0 at the end.
  Task<CallResult> read_directory(int fd, dirent* into);
  Task<CallResult> close(int fd);

  Task<CallResult> open(std::string path, int flags, mode_t mode);
  Task<CallResult> stat_path(std::string path, LastName last, struct stat* into);
  Task<CallResult> make_directory(std::string path, mode_t mode);
  Task<CallResult> remove(std::string path, bool is_directory);
  Task<CallResult> rename(std::string from, std::string to);

  // Fails if a write was lost and no call has said so. No other call may be under way, or follow.
  Task<Result<void>> close_all();
  uint64_t uncommitted_bytes() const { return open_files_.uncommitted_bytes(); }

 private:
  // The calls under way share it, so a close in another thread does not pull it from under them.
  struct Descriptor {
    Descriptor(OpenFiles& all, const Handle& handle, int open_flags) : owner(all), file(handle), flags(open_flags) {}
    Descriptor(const Descriptor&) = delete;
    ~Descriptor() {
      if (open != nullptr) owner.release(*open);
    }

    OpenFiles& owner;
    const Handle file;
    const int flags;
    OpenFile* open = nullptr;            // Null for a directory.
    uint64_t position = 0;               // For a directory, the cookie of the entry last given.
    bool has_appended = false;           // The position is the end of the file, which is found when it is needed.
    Semaphore positioning{1};            // Held by a call that uses the position.
    std::vector<DirectoryEntry> listed;  // Those after the position, the next one last.
    bool listed_all = false;
  };
  using Held = std::shared_ptr<Descriptor>;

  Held find(int fd) const;
  CallResult enter(Held descriptor);
  Task<Result<Attributes>> attributes_of(Held descriptor);
  Task<Errno> find_position(Held descriptor);
  Task<CallResult> read_at(Held descriptor, std::span<char> into, uint64_t offset);
  Task<CallResult> write_at(Held descriptor, std::string_view data, uint64_t offset);

  Task<CallResult> start(Held descriptor, int flags);
  Task<CallResult> open_existing(PathEnd found, int flags);
  Task<CallResult> create(PathEnd missing, int flags, mode_t mode);

  ClientFileSystem& files_;
  const Caller caller_;
  const mode_t umask_;
  OpenFiles open_files_;
  std::vector<Held> descriptors_;
  std::vector<int> free_numbers_;
};

}  // namespace tailorfs
