#include "sessions/report/lock_text.h"

#include <fmt/format.h>

#include "sessions/os/text.h"
#include "sessions/report/status_text.h"

namespace tailorfs {
namespace {

std::string describe_client(ClientId id) { return fmt::format("client {:016x}", static_cast<uint64_t>(id)); }

std::string describe_owner(const Lock& lock) {
  const std::string client = describe_client(lock.owner.client);
  return lock.pid == 0 ? client : fmt::format("process {} of {}", lock.pid, client);
}

std::string describe_lock(const LockStatus::Listed& listed) {
  const Lock& lock = listed.lock;
  const std::string_view mode = lock.mode == LockMode::shared ? "a shared" : "an exclusive";
  const std::string_view file = listed.path.empty() ? "a file" : std::string_view(listed.path);
  if (lock.family == LockFamily::flock) return fmt::format("{} flock on {}", mode, file);
  const std::string last = lock.range.end >= kEndOfLocks ? "the end" : std::to_string(lock.range.end - 1);
  return fmt::format("{} lock on {}, from byte {} to {}", mode, file, lock.range.begin, last);
}

}  // namespace

std::string_view describe_local_locks(LocalLocks why) {
  if (why == LocalLocks::nfs_mount)
    return "hold on this machine only, as on any NFS mount; to share them, mount with --via fuse";
  if (why == LocalLocks::old_server)
    return "hold on this mount only, since the server is of an older release; to share them, upgrade the server";
  return "hold on this mount only, as `client.locks: local` asks; to share them, set it to `session`";
}

std::string describe_locks(const LockStatus& locks) {
  std::string text = row("locks", fmt::format("{} held, {} waiting; the right to lock {} is cached", locks.held,
                                              locks.waiting, counted(locks.cached, "file")));
  for (const LockStatus::Listed& holder : locks.holders)
    text += row("", fmt::format("{} has {}", describe_owner(holder.lock), describe_lock(holder)));
  for (const LockStatus::Listed& waiter : locks.waiters) {
    text += row("", fmt::format("{} wants {}{}", describe_owner(waiter.lock), describe_lock(waiter),
                                waiter.obstacle ? ", and waits for " + describe_owner(*waiter.obstacle) : ""));
  }
  return text;
}

std::string describe_rights(const LockStatus& locks) {
  constexpr size_t kMostShown = 10;
  std::string text;
  for (const LockStatus::Right& right : std::span(locks.rights).first(std::min(kMostShown, locks.rights.size())))
    text += row(
        "", fmt::format("{} alone locks {}; its status has the holders", describe_client(right.client), right.path));
  return text;
}

}  // namespace tailorfs
