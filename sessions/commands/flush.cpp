#include <fcntl.h>
#include <fmt/core.h>

#include <cerrno>
#include <filesystem>

#include "common/log.h"
#include "sessions/client_finder.h"
#include "sessions/commands/commands.h"
#include "sessions/conflict_folder.h"
#include "sessions/idle_cache.h"
#include "sessions/progress.h"
#include "sessions/running_client.h"
#include "sessions/startup.h"
#include "sessions/text.h"

namespace tailorfs::commands {
namespace {

// The kernel's NFS client holds back the writes to files that are still open.
Result<void> sync_kernel(const std::string& cache_dir) {
  const DrainProgress progress(cache_dir);
  const MountTable mounts = MountTable::read();
  for (const Mount& mount : mounts.all()) {
    if (!mount.nfs_address()) continue;
    if (const Result<std::string> client = find_client(mount); !client || *client != cache_dir) continue;
    const UniqueFd root(open(mount.point.c_str(), O_RDONLY | O_CLOEXEC));
    if (!root || syncfs(root.get()) != 0) return system_error("cannot sync " + mount.point);
  }
  return {};
}

Result<void> flush_running(ControlConnection& client, const std::string& cache_dir) {
  if (auto synced = sync_kernel(cache_dir); !synced) return synced;
  const Result<std::string> flushed = ask_to_drain(client, cache_dir, kFlushRequest);
  if (!flushed) return flushed.error();
  return {};
}

Task<Result<void>> connect_and_flush(EventLoop& loop, RunningClient& client, Address server) {
  const std::string whom = "the server at " + server.to_string();
  const Result<SessionTerms> terms = co_await with_deadline(loop, client.proxy().connected(), whom);
  if (!terms) co_return client.with_whereabouts(advise_on_link(terms.error()));
  const Result<void> flushed = co_await client.flush();
  co_await client.control().finish();
  co_await client.proxy().save();
  co_return flushed;
}

// Runs a client without a front, for as long as it takes.
Result<void> send_journal(const SessionSource& file) {
  Result<Settings> settings = load_session(file, Role::client);
  if (!settings) return settings.error();
  settings->peers.reset();  // A port that is taken must not keep changes from the origin.
  const DrainProgress progress(settings->client.cache_dir);
  EventLoop loop;
  const auto client = loop.run(RunningClient::start(loop, *settings));
  if (!client) return client.error();
  return loop.run(connect_and_flush(loop, **client, settings->client.server));
}

Result<void> flush_idle(const SessionSource& file, const Settings& settings) {
  const std::string& cache_dir = settings.client.cache_dir;
  // Success would be a lie if the client was given another folder.
  if (std::error_code ignored; !std::filesystem::is_directory(cache_dir, ignored)) {
    return Error{ENOENT, fmt::format("no client has run in {}; give the --set options that it had, or name its mount",
                                     cache_dir)};
  }
  const Result<uint64_t> delayed = count_delayed_files(cache_dir);
  if (!delayed) return delayed.error();
  if (*delayed > 0) return send_journal(file);

  const Result<std::vector<Conflict>> lost = ConflictFolder(cache_dir).list();
  if (!lost) return lost.error();
  if (lost->empty()) return {};
  return Error{ESTALE, fmt::format("changes to {} did not reach the origin; {}", counted(lost->size(), "file"),
                                   way_to_conflicts(cache_dir, settings.arguments))};
}

}  // namespace

Result<void> flush_one_cache(const SessionSource& source) {
  const Result<Target> target = Target::find(source);
  if (!target) return target.error();
  const Result<std::string> cache_dir = target->cache_dir();
  if (!cache_dir) return cache_dir.error();
  Result<ControlConnection> client = ControlConnection::open(*cache_dir);
  if (client) return flush_running(*client, *cache_dir);
  if (client.error().code != ESRCH || target->mount) return client.error();
  return flush_idle(source, *target->settings);
}

// A job that was killed has told nobody which cache it had.
Result<void> flush(const SessionSource& source) {
  const Result<Target> target = Target::find(source);
  if (!target) return target.error();
  Result<void> outcome = flush_one_cache(source);
  if (!target->settings) return outcome;
  for (const std::string& cache_dir : further_cache_dirs(*target->settings)) {
    if (access(cache_dir.c_str(), F_OK) != 0) continue;
    const Result<void> flushed = flush_one_cache(with_cache_dir(source, cache_dir));
    if (flushed) continue;
    if (!outcome) log::error("{}", outcome.error().message);
    outcome = flushed;
  }
  return outcome;
}

}  // namespace tailorfs::commands
