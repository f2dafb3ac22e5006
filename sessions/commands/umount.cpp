#include <fmt/format.h>

#include <cerrno>

#include "sessions/cache/conflict_folder.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/commands/commands.h"
#include "sessions/commands/lost_writes.h"
#include "sessions/commands/progress.h"
#include "sessions/control/client_finder.h"
#include "sessions/control/control.h"
#include "sessions/daemon/background_client.h"
#include "sessions/daemon/running_client.h"
#include "sessions/mount/mounting.h"
#include "sessions/os/text.h"

namespace tailorfs::commands {
namespace {

Error unmounted_but(const Mount& mount, const std::string& trouble) {
  return {EIO, fmt::format("{} is unmounted, but not everything is at the origin: {}", mount.point, trouble)};
}

Result<void> ask_for_verdict(ControlConnection& client, const std::string& cache_dir, const std::string& request) {
  const Result<std::string> answer = ask_to_drain(client, cache_dir, request.c_str());
  if (!answer && answer.error().code == ENOSYS) return answer.error();
  if (request == kReleaseRequest) client.wait_for_exit();
  return with_lost_writes(answer ? Result<void>() : answer.error(), cache_dir);
}

// For a client that runs on.
Result<void> flush_only(Result<ControlConnection> client, const Mount& mount, const std::string& cache_dir,
                        std::string_view remark) {
  const Result<void> flushed = client ? ask_for_verdict(*client, cache_dir, kFlushRequest) : client.error();
  if (!flushed) return unmounted_but(mount, flushed.error().message);
  fmt::print("Unmounted {}. {}.\n", one_line(mount.point), one_line(remark));
  return {};
}

Result<void> release(ControlConnection& client, const Mount& mount, const std::string& cache_dir) {
  const Result<void> drained = ask_for_verdict(client, cache_dir, kReleaseRequest);
  if (!drained && drained.error().code == ENOSYS)
    return flush_only(ControlConnection::open(cache_dir), mount, cache_dir,
                      "Its client runs on, since `tailorfs client` started it");
  if (drained) return {};
  return unmounted_but(mount, drained.error().message);
}

Result<void> check_all_sent(const std::string& cache_dir) {
  if (!check_cache_exists(cache_dir))
    return Error{ENOENT, fmt::format("its cache folder {} is gone or empty, so delayed writes may be lost", cache_dir)};
  const std::string arguments = last_mount_arguments(cache_dir);
  const Result<uint64_t> delayed = count_delayed_files(cache_dir);
  if (!delayed) return delayed.error();
  if (*delayed == 0) return check_no_conflicts(cache_dir, arguments);
  return Error{EIO, fmt::format("its client was not running; the journal in {} keeps changes to {}, so do not remove "
                                "that folder; `tailorfs flush {}` sends them, or keeps them as conflicts",
                                cache_dir, counted(*delayed, "file"), arguments)};
}

Result<void> report_dead_client(const Mount& mount, const std::optional<std::string>& cache_dir) {
  if (cache_dir) {
    if (Result<ControlConnection> later = ControlConnection::open(*cache_dir))
      return flush_only(std::move(later), mount, *cache_dir, "A later client had taken its cache, and has flushed it");
    if (const Result<void> sent = with_lost_writes(check_all_sent(*cache_dir), *cache_dir); !sent)
      return unmounted_but(mount, sent.error().message);
  }
  fmt::print("Unmounted {}. Its client was not running; `tailorfs flush FILE` sends any writes that it had delayed.\n",
             one_line(mount.point));
  return {};
}

}  // namespace

Result<void> umount(const std::string& folder) {
  const MountTable mounts = MountTable::read();
  const std::string point = mounts.resolve(folder);
  const std::optional<Mount> mount = mounts.find(point);
  if (!mount) return Error{EINVAL, fmt::format("{} is not a tailorfs mount", point)};
  if (mount->point != point)
    return Error{EINVAL, fmt::format("{} is inside the mount {}; name that", point, mount->point)};

  // Connect first: a client that loses its FUSE mount exits, and we need its last word.
  const Result<std::string> cache_dir = await_client(*mount);
  const std::optional<std::string> noted = cache_dir_of(*mount);
  Result<ControlConnection> client = cache_dir ? ControlConnection::open(*cache_dir) : cache_dir.error();
  if (!client && client.error().code != ESRCH) return client.error();
  if (client && client->is_public()) return belongs_to_another(*cache_dir);
  if (auto removed = unmount(*mount, Unmount::unless_busy); !removed) return removed;
  const std::optional<Mount> sibling = mounts.sibling_of(*mount);
  if (!sibling) forget_cache_dir(*mount);

  if (!client) return report_dead_client(*mount, noted);
  if (sibling) return flush_only(std::move(client), *mount, *cache_dir, "Its client runs on, for " + sibling->point);
  return release(*client, *mount, *cache_dir);
}

}  // namespace tailorfs::commands
