#pragma once

#include <dirent.h>
#include <sys/stat.h>

#include <optional>
#include <span>
#include <string>
#include <vector>

#include "proxy-client/front/posix/open_locks.h"

namespace tailorfs {

// What the system call of the same name returns, or a negated errno value.
using CallResult = int64_t;

// A table of descriptors over OpenFiles, and the POSIX calls that take one.
// Memory that a call is given must outlive the call.
class DescriptorCalls {
 public:
  DescriptorCalls(Runtime& runtime, ClientFileSystem& files, const Credential& user);
  DescriptorCalls(const DescriptorCalls&) = delete;
  // Unlike a close, it stores nothing: what is still open may be half written.
  ~DescriptorCalls();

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
  // As flock(2), and as fcntl(2) with the commands for locks. All of this table counts as one process.
  Task<CallResult> lock_file(int fd, int operation);
  Task<CallResult> lock_range(int fd, int command, struct flock* range);

  // Fails if a write was lost and no call has said so. No other call may be under way, or follow.
  Task<Result<void>> close_all();
  uint64_t uncommitted_bytes() const { return open_files_.uncommitted_bytes(); }

 protected:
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

  // Gives the descriptor's number.
  CallResult enter(Held descriptor);

  ClientFileSystem& files_;
  const Caller caller_;
  OpenFiles open_files_;

 private:
  Held find(int fd) const;
  Task<Result<Attributes>> attributes_of(Held descriptor);
  Task<Result<int64_t>> offset_of(Held descriptor, int64_t offset, int whence);
  Task<Errno> find_position(Held descriptor);
  Task<CallResult> read_at(Held descriptor, std::span<char> into, uint64_t offset);
  Task<CallResult> write_at(Held descriptor, std::string_view data, uint64_t offset);

  OpenLocks locks_{files_, open_files_};
  const uint64_t process_ = locks_.new_owner();
  std::vector<Held> descriptors_;
  std::vector<int> free_numbers_;
};

}  // namespace tailorfs
