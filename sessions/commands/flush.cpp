#include <fcntl.h>
#include <fmt/format.h>
#include <poll.h>
#include <sys/wait.h>

#include <cerrno>

#include "common/base/log.h"
#include "sessions/cache/conflict_folder.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/commands/commands.h"
#include "sessions/commands/lost_writes.h"
#include "sessions/commands/progress.h"
#include "sessions/commands/target.h"
#include "sessions/config/key_file.h"
#include "sessions/daemon/running_client.h"
#include "sessions/daemon/startup.h"
#include "sessions/os/deadline.h"
#include "sessions/os/process.h"
#include "sessions/report/report_json.h"

namespace tailorfs::commands {
namespace {

// On a hard mount this waits for the server, and not even SIGKILL ends that. So a child does it, and may be left
// behind.
[[noreturn]] void sync_and_tell(const std::string& point, int parent) {
  const UniqueFd told = detach_process(open("/dev/null", O_WRONLY | O_CLOEXEC), parent);
  UniqueFd root(open(point.c_str(), O_RDONLY | O_CLOEXEC));
  int code = root && syncfs(root.get()) == 0 ? 0 : errno;
  // A user may write in a folder of the mount, and yet not be able to read its top.
  if (!root && code == EACCES) {
    sync();
    code = 0;
  }
  root = UniqueFd();  // Or the mount would still be busy.
  std::ignore = write(told.get(), &code, sizeof(code));
  _exit(0);
}

Result<void> sync_mount(const std::string& point, const std::string& cache_dir) {
  Result<PipeEnds> pipe = PipeEnds::open();
  if (!pipe) return pipe.error();
  const pid_t child = fork();
  if (child < 0) return system_error("cannot sync " + point);
  if (child == 0) sync_and_tell(point, pipe->writer.get());
  pipe->writer = UniqueFd();

  using Clock = std::chrono::steady_clock;
  pollfd answered{.fd = pipe->reader.get(), .events = POLLIN};
  for (auto last_connected = Clock::now(); poll(&answered, 1, /*timeout=*/200) != 1;) {
    const Result<StatusReport> report = ask_for_status(cache_dir);
    if (report && report->client() != nullptr && report->client()->status.link.connected) last_connected = Clock::now();
    if (Clock::now() - last_connected < kOutagePatience) continue;
    kill(child, SIGKILL);
    return Error{EHOSTUNREACH, fmt::format("cannot sync {}: the server is out of reach; keep the mount and {}, and "
                                           "flush again when it is back",
                                           point, cache_dir)};
  }
  int code = EINTR;
  std::ignore = read(pipe->reader.get(), &code, sizeof(code));
  waitpid(child, nullptr, 0);
  return code == 0 ? Result<void>() : system_error("cannot sync " + point, code);
}

// The kernel's NFS client holds back the writes to files that are still open.
Result<void> sync_kernel(const std::string& cache_dir) {
  const DrainProgress progress(cache_dir);
  const MountTable mounts = MountTable::read();
  for (const Mount& mount : mounts.all()) {
    if (!mount.nfs_address()) continue;
    if (const Result<std::string> client = find_client(mount); !client || *client != cache_dir) continue;
    if (auto synced = sync_mount(mount.point, cache_dir); !synced) return synced;
  }
  return {};
}

Result<void> flush_running(ControlConnection& client, const std::string& cache_dir) {
  Result<void> synced = sync_kernel(cache_dir);
  if (!synced && synced.error().code == EHOSTUNREACH) return synced;
  // The client knows more of a failure than the kernel does.
  const Result<std::string> flushed = ask_to_drain(client, cache_dir, kFlushRequest);
  if (!flushed) return flushed.error();
  return synced;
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
Result<void> send_journal(Settings settings) {
  if (settings.client.server.host.empty())
    return Error{kWrongCall, "client.server is missing; set it to the proxy server's HOST:PORT"};
  if (settings.key.empty()) {
    const Result<std::string> key = read_key_file(settings.key_file);
    if (!key) return Error{kWrongCall, "key_file: " + key.error().message};
    settings.key = *key;
  }
  settings.peers.reset();  // A port that is taken must not keep changes from the origin.
  const DrainProgress progress(settings.client.cache_dir);
  EventLoop loop;
  const auto client = loop.run(RunningClient::start(loop, settings));
  if (!client) return client.error();
  return loop.run(connect_and_flush(loop, **client, settings.client.server));
}

Result<void> flush_idle(const Settings& settings) {
  const std::string& cache_dir = settings.client.cache_dir;
  if (Result<void> exists = check_cache_exists(cache_dir); !exists) return exists;
  const Result<uint64_t> delayed = count_delayed_files(cache_dir);
  if (!delayed) return delayed.error();
  return *delayed > 0 ? send_journal(settings) : check_no_conflicts(cache_dir, settings.arguments);
}

}  // namespace

Result<void> flush_one_cache(const Settings& settings) {
  Result<ControlConnection> client = ControlConnection::open(settings.client.cache_dir);
  if (client) return flush_running(*client, settings.client.cache_dir);
  return client.error().code == ESRCH ? flush_idle(settings) : client.error();
}

Result<void> flush(const SessionSource& source) {
  const Result<Target> target = Target::find(source);
  if (!target) return target.error();
  if (!target->settings) {
    const Result<std::string> cache_dir = target->cache_dir();
    Result<ControlConnection> client = cache_dir ? ControlConnection::open(*cache_dir) : cache_dir.error();
    return client ? with_lost_writes(flush_running(*client, *cache_dir), *cache_dir) : client.error();
  }
  // A job that was killed has told nobody which cache it had.
  Result<void> outcome;
  for (const std::string& cache_dir : used_cache_dirs(*target->settings)) {
    // A job may have died before its client began.
    if (cache_dir != target->settings->client.cache_dir && !check_cache_exists(cache_dir)) continue;
    std::ignore = connect_unless_idle(cache_dir);
    const Result<void> flushed =
        with_lost_writes(flush_one_cache(with_cache_dir(*target->settings, cache_dir)), cache_dir);
    if (flushed) continue;
    if (!outcome) log::error("{}", outcome.error().message);
    outcome = flushed;
  }
  return outcome;
}

}  // namespace tailorfs::commands
