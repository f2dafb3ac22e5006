#include "sessions/daemon/background_client.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <csignal>
#include <cstdlib>

#include "common/base/log.h"
#include "common/base/pack.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/control/client_finder.h"
#include "sessions/daemon/keeper.h"
#include "sessions/daemon/running_client.h"
#include "sessions/daemon/startup.h"
#include "sessions/mount/mounting.h"
#include "sessions/os/process.h"
#include "sessions/os/small_file.h"

namespace tailorfs {
namespace {

constexpr off_t kLargestKeptLog = 1 * MiB;

// What the child tells its parent, once.
struct Launch {
  int failure_code = 0;
  std::optional<std::string> failure;
  Model model = Model::close_to_open;
  bool read_only = false;
  bool is_offline = false;
  std::optional<LocalLocks> local_locks;
  std::string host;
  uint16_t port = 0;

  static auto fields(auto& self) {
    return std::tie(self.failure_code, self.failure, self.model, self.read_only, self.is_offline, self.local_locks,
                    self.host, self.port);
  }
};

std::string log_path(const Settings& settings) { return settings.client.cache_dir + "/client.log"; }

Error as_start_failure(const Error& error) {
  return {error.code == EBUSY || error.code == kForeignCache ? kCacheInUse : EIO, error.message};
}

Result<UniqueFd> open_log(const Settings& settings) {
  // This makes the folder, and leaves the log of a running client alone.
  const auto lock = open_folder(settings.client.cache_dir, "client.cache_dir");
  if (!lock) return as_start_failure(lock.error());
  const std::string path = log_path(settings);
  if (struct stat old{}; stat(path.c_str(), &old) == 0 && old.st_size > kLargestKeptLog) unlink(path.c_str());
  UniqueFd log(open(path.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600));
  if (!log) return system_error("cannot write " + path);
  return log;
}

class Daemon {
 public:
  Daemon(EventLoop& loop, const Settings& settings, const BackgroundClient::Options& options)
      : loop_(loop), settings_(settings), options_(options), stop_(loop, options.owner) {}

  // Without a `parent`, it takes the place of a client that has died.
  Task<Result<void>> run(UniqueFd parent) {
    const Result<Launch> launched = co_await launch(!parent);
    Result<void> told;
    if (parent) {
      const Error failure = as_start_failure(launched.error());
      told = write_all(parent.get(), pack(launched ? *launched : Launch{failure.code, failure.message}));
    }
    if (!launched) co_return launched.error();
    if (!told) co_return Error{EPIPE, "the mount command was interrupted"};
    parent = UniqueFd();
    is_up_ = true;

    log::info("session {} is up, in process {}", settings_.session, getpid());
    background_.spawn(shrink_forever(loop_));
    co_await stop_.wait();
    co_return co_await client_->stop();
  }

  bool was_up() const { return is_up_; }

 private:
  Task<Result<Launch>> launch(bool is_revival) {
    auto client = co_await RunningClient::start(loop_, settings_, /*notes_lost_writes=*/true);
    if (!client) co_return client.error();
    client_ = std::move(*client);
    // The programs whose writes became conflicts went with the last mount.
    if (!is_revival && !options_.continues_mount) client_->errors().lift_fences();
    client_->control().add(kReleaseRequest, [this] { return release(); });

    Result<Launch> launch = Launch();
    if (is_revival) client_->control().add_query(kRevivedRequest, [] { return std::string(); });
    if (!is_revival) launch = co_await learn_terms();
    if (!launch) co_return launch;
    note_mount_arguments(settings_.client.cache_dir, settings_.arguments);

    if (options_.fuse_mount_point) {
      const auto mounted =
          client_->mount_fuse(*options_.fuse_mount_point, [this] { background_.spawn(drain_and_stop()); });
      setsid();
      co_return mounted ? launch : mounted.error();
    }
    const Result<Address> bound = client_->serve_nfs();
    if (!bound) co_return bound.error();
    launch->host = reachable(*bound).host;
    launch->port = bound->port;
    co_return launch;
  }

  Task<Result<Launch>> learn_terms() {
    const Result<SessionTerms> terms = co_await client_->starting_terms();
    if (!terms) co_return terms.error();
    const ClientStatus status = client_->proxy().status();
    co_return Launch{.model = terms->model,
                     .read_only = terms->read_only,
                     .is_offline = !status.link.connected,
                     .local_locks = options_.fuse_mount_point ? status.local_locks : LocalLocks::nfs_mount};
  }

  Task<Result<std::string>> release() {
    const Result<void> drained = co_await client_->drain();
    // A job must hear of it itself, even if a command has taken the news.
    FileErrors& errors = client_->errors();
    if (options_.owner != 0 && errors.first_failure()) errors.note_unreported(*errors.first_failure());
    stop_.raise();
    if (!drained) co_return drained.error();
    // A full disk may have kept the news out of the journal, where the command looks next.
    if (errors.unreported()) co_return lost_write_error(*errors.unreported());
    co_return std::string();
  }

  // For a mount that anybody has removed. Stopping reports what is left.
  Task<void> drain_and_stop() { std::ignore = co_await release(); }

  EventLoop& loop_;
  const Settings& settings_;
  const BackgroundClient::Options& options_;
  StopRequest stop_;
  bool is_up_ = false;
  std::unique_ptr<RunningClient> client_;
  Scope background_;
};

int run_daemon(const Settings& settings, const BackgroundClient::Options& options, UniqueFd parent) {
  EventLoop loop;
  Daemon daemon(loop, settings, options);
  // Others that the parent held stay blocked: they are meant for its job.
  const sigset_t handled = keeper_signals();
  sigprocmask(SIG_UNBLOCK, &handled, nullptr);
  const Result<void> outcome = loop.run(daemon.run(std::move(parent)));
  if (outcome) return EXIT_SUCCESS;
  log::error("{}", outcome.error().message);
  return daemon.was_up() ? EXIT_FAILURE : kExitNeverUp;
}

}  // namespace

Result<BackgroundClient> BackgroundClient::start(const Settings& settings, const Options& options) {
  const Result<UniqueFd> log = open_log(settings);
  if (!log) return log.error();
  Result<PipeEnds> pipe = PipeEnds::open();
  if (!pipe) return pipe.error();
  auto& [from_child, to_parent] = *pipe;

  const pid_t pid = fork();
  if (pid < 0) return system_error("cannot start the client");
  if (pid == 0) {
    // An automounter holds back whoever comes to the mount point, except its own process group. So a client that
    // mounts stays in that group until it has.
    if (!options.fuse_mount_point) setsid();
    UniqueFd parent = detach_files(log->get(), to_parent.get());
    std::ignore = std::signal(SIGHUP, SIG_IGN);  // It has no terminal to lose.
    const ClientMain client = [&options](const Settings& latest, UniqueFd to_tell) {
      return run_daemon(latest, options, std::move(to_tell));
    };
    _exit(options.fuse_mount_point ? client(settings, std::move(parent))
                                   : keep_client(settings, client, std::move(parent)));
  }

  to_parent = UniqueFd();
  const Result<std::string> said = read_to_end(from_child.get(), 64 * KiB);
  const std::optional<Launch> launch = said ? unpack<Launch>(*said) : std::nullopt;
  if (launch && !launch->failure) {
    BackgroundClient client{pid, launch->model, launch->read_only, launch->is_offline, launch->local_locks};
    if (!options.fuse_mount_point) client.nfs_address = {launch->host, launch->port};
    return client;
  }
  waitpid(pid, nullptr, 0);
  if (launch) return Error{launch->failure_code, launch->failure.value_or("")};
  return Error{EIO, "the client ended as it started; see " + log_path(settings)};
}

}  // namespace tailorfs
