#pragma once

#include <fcntl.h>

#include <map>

#include "proxy-client/front/posix/open_files.h"

namespace tailorfs {

// The range and mode of a `struct flock` whose start is from the beginning of the file, or the errno of `fcntl`.
Result<Lock> to_lock(const struct flock& wanted);
// The same for LOCK_SH, LOCK_EX or LOCK_UN.
Lock to_lock(int operation, uint64_t owner, pid_t pid);
// F_GETLK's answer. A process of another machine has the pid zero.
struct flock to_flock(const std::optional<Lock>& obstacle, bool is_foreign);

// The lock calls of a front's opens, and the end of their locks when POSIX says so. It also lets the opens' data follow
// the locks.
class OpenLocks final : FrontData {
 public:
  // What a kernel keeps of open files.
  class Pages {
   public:
    virtual ~Pages() = default;
    // It writes back those that are dirty.
    virtual Task<void> drop_pages(Handle file) = 0;
    // The same, and then the kernel knows the file's present size.
    virtual Task<void> renew_pages(Handle file) = 0;
  };
  // What may end a request before its verdict.
  struct Interruption {
    Task<void> comes;
    std::function<void()> on_blocked;
  };

  OpenLocks(ClientFileSystem& files, OpenFiles& open_files, Pages* pages = nullptr);
  OpenLocks(const OpenLocks&) = delete;
  ~OpenLocks() override;

  // Whether a front that could leave locks to its kernel should take them.
  bool are_shared() const { return locks_ != nullptr && locks_->are_wanted_shared(); }
  // For the locks of an open itself, and of a process that is not one of the kernel's.
  uint64_t owner_of(OpenFile& open);
  uint64_t new_owner() { return locks_ == nullptr ? 0 : locks_->new_owner(); }

  // The open must outlive both. A lock that is in the way gives EAGAIN, and an interruption EINTR.
  Task<Errno> set(OpenFile* open, Lock lock, bool waits, std::optional<Interruption> interruption = {});
  Task<Result<struct flock>> test(OpenFile* open, Lock lock, std::optional<Interruption> interruption = {});

  // A process has closed a descriptor of the file. If this says so, follow it with `reported`.
  bool drop_process(const Handle& file, uint64_t owner);
  // Waits until other clients can have what has been given up here.
  Task<void> reported(OpenFile open);

 private:
  using Owner = std::pair<LockFamily, uint64_t>;
  using Answer = std::optional<Result<LockVerdict>>;

  std::vector<Handle> open_files() const override { return open_files_.all(); }
  bool has_queued_writes(const Handle& file) const override { return open_files_.has_queued(file); }
  bool has_old_copies(const Handle& file) const override;
  Task<void> hand_down(std::vector<Handle> files) override;
  Task<Status> refresh(std::vector<Handle> files) override;
  void note_lost_locks(const Handle& file) override;

  Task<Result<LockVerdict>> ask(OpenFile* open, Lock lock, LockAsk how, std::optional<Interruption> interruption);
  Task<void> request(OpenFile* open, Lock lock, LockAsk how, std::function<void()> on_blocked, Answer* answer);
  void note_lock(OpenFile& open, const Lock& lock);
  std::vector<std::shared_ptr<OpenCopy>> copies_of(const Handle& file) const;
  void drop(const Handle& file, Owner owner);
  void on_release(const OpenFile& open);

  ClientFileSystem& files_;
  ClientLocks* locks_;
  OpenFiles& open_files_;
  Pages* pages_;
  // The open through which each owner last got a lock. The kernel does not say whether an owner is a process or an
  // open. But a process has closed, and so left this table, before that open is released.
  std::unordered_map<Handle, std::map<Owner, const OpenFile*>> owners_;
  Scope dropping_;
};

}  // namespace tailorfs
