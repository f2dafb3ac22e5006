#include "proxy-client/front/fuse/fuse_locks.h"

#include <sys/file.h>

#include "proxy-client/front/fuse/descriptors.h"

namespace tailorfs {
namespace {

constexpr Duration kTimeForVerdict = 1s;
constexpr Duration kTimeForReadAhead = 1s;
constexpr Duration kTimeForRelease = 2ms;
constexpr Duration kLookForKill = 100ms;

}  // namespace

// As on a local disk, a signal ends only a wait for another's lock, and a fatal one any request. Otherwise a program
// with a fast timer would start its request anew before any verdict could come.
Task<void> FuseLocks::until_given_up(FuseRequest* request, bool waits, const bool* is_blocked, Condition* blocked) {
  co_await request->until_interrupted();
  const Instant limit = runtime_.now() + kTimeForVerdict;
  while (!(waits && (*is_blocked || runtime_.now() >= limit)) && !request->has_dying_waiter())
    co_await runtime_.wait_for(*blocked, kLookForKill);
}

Task<Errno> FuseLocks::test(FuseRequest& request, FuseNode /*node*/, OpenFile* open, uint64_t owner,
                            struct flock wanted) {
  Result<Lock> lock = to_lock(wanted);
  if (!lock) co_return lock.error().code;
  lock->owner.id = owner;
  const bool is_blocked = false;
  Condition blocked;
  OpenLocks::Interruption interruption{until_given_up(&request, false, &is_blocked, &blocked)};
  const Result<struct flock> found = co_await locks_.test(open, *lock, std::move(interruption));
  if (found) request.answer(fuse_reply_lock, &*found);
  co_return found.error().code;
}

Task<Errno> FuseLocks::set_range(FuseRequest& request, FuseNode node, OpenFile* open, uint64_t owner,
                                 struct flock wanted, bool waits) {
  Result<Lock> lock = to_lock(wanted);
  if (!lock) co_return lock.error().code;
  lock->owner.id = owner;
  co_return co_await set(request, node, open, *lock, waits);
}

Task<Errno> FuseLocks::set_file(FuseRequest& request, FuseNode node, OpenFile* open, int operation) {
  const int kind = operation & ~LOCK_NB;
  const Lock lock = to_lock(kind, locks_.owner_of(*open), kind == LOCK_UN ? 0 : process_of(request.thread()));
  return set(request, node, open, lock, (operation & LOCK_NB) == 0);
}

Task<Errno> FuseLocks::try_to_set(FuseRequest& request, OpenFile* open, Lock lock, bool waits) {
  bool is_blocked = false;
  Condition blocked;
  const auto on_blocked = [&] {
    is_blocked = true;
    blocked.notify_all();
  };
  OpenLocks::Interruption interruption{until_given_up(&request, waits, &is_blocked, &blocked), on_blocked};
  co_return co_await locks_.set(open, lock, waits, std::move(interruption));
}

size_t FuseLocks::closed_holders(const OpenFile& asker) {
  size_t count = 0;
  open_files_.for_each_open(asker.file, [&](const OpenFile& open) {
    count += &open != &asker && open.has_locked && open.was_closed ? 1 : 0;
  });
  return count;
}

Task<Errno> FuseLocks::set(FuseRequest& request, FuseNode node, OpenFile* open, Lock lock, bool waits) {
  Errno error = co_await try_to_set(request, open, lock, waits);
  // An open's locks end at its release, which the kernel holds back until its read-ahead has been answered.
  if (const size_t holders = error == EAGAIN ? closed_holders(*open) : 0; holders > 0) {
    co_await invalidator_.await_no_request(node.id, runtime_.now() + kTimeForReadAhead);
    co_await runtime_.sleep(kTimeForRelease);
    if (closed_holders(*open) < holders) error = co_await try_to_set(request, open, lock, waits);
  }
  // Opens of different versions have an inode each, and its pages miss what was written through the others.
  if (error == 0 && lock.mode != LockMode::none && open->copy && inodes_.nodes_of(node.file).size() > 1)
    co_await view_.drop_pages(node.file);
  co_return error;
}

}  // namespace tailorfs
