#include <fmt/format.h>
#include <sys/wait.h>

#include <cerrno>
#include <filesystem>

#include "common/base/hash.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/commands/commands.h"
#include "sessions/control/client_finder.h"
#include "sessions/control/control.h"
#include "sessions/daemon/background_client.h"
#include "sessions/mount/admission.h"
#include "sessions/mount/mounting.h"
#include "sessions/os/deadline.h"
#include "sessions/os/paths.h"
#include "sessions/os/text.h"
#include "sessions/os/unix_socket.h"
#include "sessions/report/lock_text.h"

namespace tailorfs::commands {
namespace {

// A proxy that reached its own mount would wait for itself.
Result<void> check_overlaps(const Settings& settings, const MountTable& mounts, const std::string& point) {
  const auto covered = [&](std::string_view setting, const std::string& folder) {
    return Error{kWrongCall,
                 fmt::format("{} ({}) lies inside the mount point {}; choose another folder for one of them", setting,
                             folder, point)};
  };
  const std::string cache_dir = mounts.resolve(settings.client.cache_dir);
  if (is_within(cache_dir, point)) return covered("client.cache_dir", cache_dir);
  if (const std::string& log = settings.client.access_log; !log.empty() && is_within(mounts.resolve(log), point))
    return covered("client.access_log", log);
  if (is_within(point, cache_dir)) {
    return Error{kWrongCall,
                 fmt::format("{} lies inside client.cache_dir ({}); mount somewhere else", point, cache_dir)};
  }

  // The server's paths matter only on its own machine.
  const std::string state_dir = mounts.resolve(settings.server.state_dir);
  if (mounts.find(state_dir) || !ControlConnection::open(state_dir)) return {};
  if (is_within(state_dir, point)) return covered("server.state_dir", state_dir);
  if (!settings.server.exports_directory()) return {};
  const std::string exported = mounts.resolve(settings.server.origin);
  if (is_within(exported, point) || is_within(point, exported)) {
    return Error{kWrongCall,
                 fmt::format("{} overlaps the exported directory {}; mount somewhere else", point, exported)};
  }
  return {};
}

Result<void> check_folder(const std::string& point) {
  std::error_code ignored;
  if (std::filesystem::is_directory(point, ignored)) return {};
  if (std::filesystem::exists(point, ignored))
    return Error{ENOTDIR, fmt::format("{} is not a directory; name one to mount on", point)};
  return Error{ENOTDIR, fmt::format("{} is not a directory; make one with `mkdir -p {}`", point, shell_word(point))};
}

void report_mounted(const Settings& settings, const std::string& point, const BackgroundClient& client) {
  fmt::print("Session {} is mounted{} on {} through {}, with {} consistency.\n", settings.session,
             client.read_only ? " read-only" : "", one_line(point), client.nfs_address ? "NFS" : "FUSE",
             model_name(client.model));
  if (client.local_locks) fmt::print("File locks {}.\n", describe_local_locks(*client.local_locks));
  if (client.is_offline) fmt::print("The server is away. Until it is back, only what is cached can be read.\n");
}

// This process mounts, because the kernel calls the client meanwhile.
Result<BackgroundClient> mount_through_nfs(const Settings& settings, const std::string& point, pid_t owner) {
  // The kernel would call a port that refuses it for minutes.
  if (auto admitted = check_local_admission(); !admitted) return admitted.error();
  Result<BackgroundClient> client = BackgroundClient::start(settings, {.owner = owner});
  if (!client) return client;
  const NfsMount nfs{client->nfs_address.value(), settings.session, client->model, client->read_only};
  if (auto mounted = mount_nfs(nfs, point); !mounted) {
    if (auto control = ControlConnection::open(settings.client.cache_dir))
      std::ignore = control->ask(kReleaseRequest, Duration::zero());
    waitpid(client->pid, nullptr, 0);
    return mounted.error();
  }
  if (const auto mount = MountTable::read().find(point)) note_cache_dir(*mount, settings.client.cache_dir);
  return client;
}

// The kernel has been calling the mount's port all along, so applications simply go on.
Result<BackgroundClient> revive_nfs(Settings settings, const Mount& dead, const Address& address, pid_t owner) {
  if (!dead.source.ends_with(":/" + settings.session)) {
    return Error{EBUSY,
                 fmt::format("{} is a mount of {}, not of this session; unmount it first", dead.point, dead.source)};
  }
  if (reachable(settings.client.listen).host != address.host) settings.client.listen.host = address.host;
  settings.client.listen.port = address.port;
  Result<BackgroundClient> client = BackgroundClient::start(settings, {.owner = owner, .continues_mount = true});
  if (client) note_cache_dir(dead, settings.client.cache_dir);
  return client;
}

// A dead mount is the only record of where its journal is.
Result<void> check_journal(const Settings& settings, const Mount& dead) {
  const std::string cache_dir = cache_dir_of(dead).value_or(settings.client.cache_dir);
  if (cache_dir == settings.client.cache_dir || access(cache_dir.c_str(), F_OK) != 0) return {};
  const Result<uint64_t> delayed = count_delayed_files(cache_dir);
  if (!delayed) return delayed.error();
  if (*delayed == 0) return {};
  return Error{
      EBUSY, fmt::format("the client of {} left changes to {} in another cache folder; add `--set client.cache_dir={}`",
                         dead.point, counted(*delayed, "file"), shell_word(cache_dir))};
}

Result<BackgroundClient> mount_anew(const Settings& settings, const std::string& point, pid_t owner) {
  const Via via = settings.client.via.value_or(Via::automatic);
  if (auto usable = check_folder(point); !usable) return usable.error();
  if (via == Via::fuse) return BackgroundClient::start(settings, {point, owner});
  Result<BackgroundClient> mounted =
      Error{ENODEV, "an NFS mount needs root and a kernel with an NFS client; use --via fuse"};
  if (can_mount_nfs()) mounted = mount_through_nfs(settings, point, owner);
  const bool impossible = !mounted && (mounted.error().code == ENODEV || mounted.error().code == EPERM);
  return impossible && via == Via::automatic ? BackgroundClient::start(settings, {point, owner}) : mounted;
}

// While it is held, no other command of ours mounts at `point`. The folder cannot be locked, since a dead mount may
// cover it. Anybody can take an abstract name, so the wait has an end.
UniqueFd await_turn_at(const std::string& point) {
  std::error_code ignored;
  const std::string mounts = std::filesystem::read_symlink("/proc/self/ns/mnt", ignored);
  const std::string name = fmt::format("@tailorfs/mounting/{:x}", hash64(mounts + point));
  Result<UniqueFd> turn = retry_while(EADDRINUSE, 2 * kCommandPatience, [&name] { return listen_unix(name); });
  return turn ? std::move(*turn) : UniqueFd();
}

// A script that mounts again after a crash may find that the keeper was quicker.
bool has_come_back(const Settings& settings, const std::string& point) {
  const std::optional<Mount> old = MountTable::read().find(point);
  if (!old || old->point != point || !old->nfs_address()) return false;
  const Result<std::string> cache_dir = await_client(*old);
  return cache_dir && *cache_dir == settings.client.cache_dir && ask_proxy(*cache_dir, kRevivedRequest);
}

}  // namespace

Result<BackgroundClient> mount_session(const Settings& settings, const std::string& point, pid_t owner) {
  const UniqueFd turn = await_turn_at(point);
  const MountTable mounts = MountTable::read();
  if (auto apart = check_overlaps(settings, mounts, point); !apart) return apart.error();

  if (const auto old = mounts.find(point); old && old->point == point) {
    const Result<std::string> client = find_client(*old);
    if (client) return Error{EBUSY, fmt::format("{} is mounted already; `tailorfs umount` removes it", point)};
    if (client.error().code != ESRCH) return client.error();
    if (auto kept = check_journal(settings, *old); !kept) return kept.error();
    if (const auto address = old->nfs_address()) return revive_nfs(settings, *old, *address, owner);
    if (auto removed = unmount(*old, Unmount::detach); !removed) return removed.error();
  }
  return mount_anew(settings, point, owner);
}

Result<void> mount(const SessionSource& file, const std::string& folder, bool from_fstab) {
  Result<Settings> settings = load_session(file, Role::client);
  if (!settings) return settings.error();
  if (!settings->client.via && from_fstab) {
    // Only with FUSE does a plain umount reach the client, which must then drain.
    settings->client.via = Via::fuse;
    settings->arguments += " --set client.via=fuse";
  }
  const std::string point = MountTable::read().resolve(folder);
  if (has_come_back(*settings, point)) {
    fmt::print("The client of {} has come back by itself.\n", one_line(point));
    return {};
  }
  const Result<BackgroundClient> client = mount_session(*settings, point, 0);
  if (!client) return client.error();
  report_mounted(*settings, point, *client);
  return {};
}

}  // namespace tailorfs::commands
