#include <fmt/core.h>

#include <cerrno>
#include <filesystem>

#include "sessions/admission.h"
#include "sessions/background_client.h"
#include "sessions/client_finder.h"
#include "sessions/commands/commands.h"
#include "sessions/control.h"
#include "sessions/idle_cache.h"
#include "sessions/mounting.h"
#include "sessions/paths.h"
#include "sessions/text.h"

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
  if (std::error_code ignored; std::filesystem::is_directory(point, ignored)) return {};
  return Error{ENOTDIR, fmt::format("{} is not a directory; make one with `mkdir -p {}`", point, shell_word(point))};
}

void report(const Settings& settings, const std::string& point, std::string_view front, Model model) {
  fmt::print("Session {} is mounted on {} through {}, with {} consistency.\n", settings.session, point, front,
             model_name(model));
}

Result<void> mount_through_fuse(const Settings& settings, const std::string& point) {
  const Result<BackgroundClient> client = BackgroundClient::start(settings, point);
  if (!client) return client.error();
  report(settings, point, "FUSE", client->model);
  return {};
}

// This process mounts, because the kernel calls the client meanwhile.
Result<void> mount_through_nfs(const Settings& settings, const std::string& point) {
  // The kernel would call a port that refuses it for minutes.
  if (auto admitted = check_local_admission(); !admitted) return admitted;
  const Result<BackgroundClient> client = BackgroundClient::start(settings, std::nullopt);
  if (!client) return client.error();
  if (auto mounted = mount_nfs({client->nfs_address, settings.session, client->model}, point); !mounted) {
    client->stop();
    return mounted;
  }
  report(settings, point, "NFS", client->model);
  return {};
}

// The kernel has been calling the mount's port all along, so applications simply go on.
Result<void> revive_nfs(Settings settings, const Mount& dead, const Address& address) {
  if (!dead.source.ends_with(":/" + settings.session)) {
    return Error{EBUSY,
                 fmt::format("{} is a mount of {}, not of this session; unmount it first", dead.point, dead.source)};
  }
  if (reachable(settings.client.listen).host != address.host) settings.client.listen.host = address.host;
  settings.client.listen.port = address.port;
  const Result<BackgroundClient> client = BackgroundClient::start(settings, std::nullopt);
  if (!client) return client.error();
  report(settings, dead.point, "NFS", client->model);
  return {};
}

// A dead FUSE mount is the only record of where its journal is.
Result<void> check_journal(const Settings& settings, const Mount& dead) {
  if (dead.source == settings.client.cache_dir || access(dead.source.c_str(), F_OK) != 0) return {};
  const Result<uint64_t> delayed = count_delayed_files(dead.source);
  if (!delayed) return delayed.error();
  if (*delayed == 0) return {};
  return Error{
      EBUSY, fmt::format("the client of {} left changes to {} in another cache folder; add `--set client.cache_dir={}`",
                         dead.point, counted(*delayed, "file"), shell_word(dead.source))};
}

Result<void> mount_anew(const Settings& settings, const std::string& point, Via via) {
  if (auto usable = check_folder(point); !usable) return usable;
  if (via == Via::fuse) return mount_through_fuse(settings, point);
  Result<void> mounted = Error{ENODEV, "an NFS mount needs root and a kernel with an NFS client; use --via fuse"};
  if (can_mount_nfs()) mounted = mount_through_nfs(settings, point);
  const bool impossible = !mounted && (mounted.error().code == ENODEV || mounted.error().code == EPERM);
  return impossible && via == Via::automatic ? mount_through_fuse(settings, point) : mounted;
}

}  // namespace

Result<void> mount(const SessionSource& file, const std::string& folder, Via via) {
  const Result<Settings> settings = load_session(file, Role::client);
  if (!settings) return settings.error();
  const MountTable mounts = MountTable::read();
  const std::string point = mounts.resolve(folder);
  if (auto apart = check_overlaps(*settings, mounts, point); !apart) return apart;

  if (const auto old = mounts.find(point); old && old->point == point) {
    const Result<std::string> client = find_client(*old);
    if (client) return Error{EBUSY, fmt::format("{} is mounted already; `tailorfs umount` removes it", point)};
    if (client.error().code != ESRCH) return client.error();
    if (const auto address = old->nfs_address()) return revive_nfs(*settings, *old, *address);
    if (auto kept = check_journal(*settings, *old); !kept) return kept;
    if (auto removed = unmount(*old, Unmount::detach); !removed) return removed;
  }
  return mount_anew(*settings, point, via);
}

}  // namespace tailorfs::commands
