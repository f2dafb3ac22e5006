#include "sessions/background_client.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <cstdlib>

#include "common/log.h"
#include "common/pack.h"
#include "sessions/mounting.h"
#include "sessions/running_client.h"
#include "sessions/small_file.h"
#include "sessions/startup.h"

namespace tailorfs {
namespace {

constexpr off_t kLargestKeptLog = 1 * MiB;

// What the child tells its parent, once.
struct Launch {
  std::optional<std::string> failure;
  Model model = Model::close_to_open;
  std::string host;
  uint16_t port = 0;

  static auto fields(auto& self) { return std::tie(self.failure, self.model, self.host, self.port); }
};

std::string log_path(const Settings& settings) { return settings.client.cache_dir + "/client.log"; }

Result<UniqueFd> open_log(const Settings& settings) {
  // This makes the folder, and leaves the log of a running client alone.
  const auto lock = open_folder(settings.client.cache_dir, "client.cache_dir");
  if (!lock) return lock.error();
  const std::string path = log_path(settings);
  if (struct stat old{}; stat(path.c_str(), &old) == 0 && old.st_size > kLargestKeptLog) unlink(path.c_str());
  UniqueFd log(open(path.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600));
  if (!log) return system_error("cannot write " + path);
  return log;
}

// Lets go of the caller's terminal, folder and descriptors, so that nothing of the caller's waits for us to end.
// Gives the new descriptor of `parent`.
UniqueFd detach(int log, int parent) {
  constexpr int kParent = STDERR_FILENO + 1;
  setsid();
  std::ignore = chdir("/");
  dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
  dup2(log, STDOUT_FILENO);
  dup2(log, STDERR_FILENO);
  dup3(parent, kParent, O_CLOEXEC);
  closefrom(kParent + 1);
  return UniqueFd(kParent);
}

class Daemon {
 public:
  Daemon(EventLoop& loop, const Settings& settings) : loop_(loop), settings_(settings), stop_(loop) {}

  Task<Result<void>> run(std::optional<std::string> fuse_mount_point, UniqueFd parent) {
    const Result<Launch> launched = co_await launch(std::move(fuse_mount_point));
    const Result<void> told = write_all(parent.get(), pack(launched ? *launched : Launch{launched.error().message}));
    if (!launched) co_return launched.error();
    if (!told) co_return Error{EPIPE, "the mount command was interrupted"};
    parent = UniqueFd();

    log::info("session {} is up, in process {}", settings_.session, getpid());
    co_await stop_.wait();
    co_return co_await client_->stop();
  }

 private:
  Task<Result<Launch>> launch(std::optional<std::string> fuse_mount_point) {
    auto client = co_await RunningClient::start(loop_, settings_);
    if (!client) co_return client.error();
    client_ = std::move(*client);
    client_->control().add(kReleaseRequest, [this] { return release(); });

    const std::string server = "the server at " + settings_.client.server.to_string();
    const Result<SessionTerms> terms = co_await with_deadline(loop_, client_->proxy().connected(), server);
    if (!terms) co_return advise_on_link(terms.error());

    if (fuse_mount_point) {
      if (auto mounted = client_->mount_fuse(*fuse_mount_point, [this] { draining_.spawn(drain_and_stop()); });
          !mounted)
        co_return mounted.error();
      co_return Launch{.model = terms->model};
    }
    const Result<Address> bound = client_->serve_nfs();
    if (!bound) co_return bound.error();
    co_return Launch{.model = terms->model, .host = reachable(*bound).host, .port = bound->port};
  }

  Task<Result<std::string>> release() {
    const Result<void> drained = co_await client_->drain();
    stop_.raise();
    if (!drained) co_return drained.error();
    co_return std::string();
  }

  // For a mount that anybody has removed. Stopping reports what is left.
  Task<void> drain_and_stop() { std::ignore = co_await release(); }

  EventLoop& loop_;
  const Settings& settings_;
  StopRequest stop_;
  std::unique_ptr<RunningClient> client_;
  Scope draining_;
};

int run_daemon(const Settings& settings, const std::optional<std::string>& fuse_mount_point, UniqueFd parent) {
  EventLoop loop;
  Daemon daemon(loop, settings);
  const Result<void> outcome = loop.run(daemon.run(fuse_mount_point, std::move(parent)));
  if (!outcome) log::error("{}", outcome.error().message);
  return outcome ? EXIT_SUCCESS : EXIT_FAILURE;
}

}  // namespace

Result<BackgroundClient> BackgroundClient::start(const Settings& settings,
                                                 const std::optional<std::string>& fuse_mount_point) {
  const Result<UniqueFd> log = open_log(settings);
  if (!log) return log.error();
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return system_error("cannot make a pipe");
  const UniqueFd from_child(ends[0]);
  UniqueFd to_parent(ends[1]);

  const pid_t pid = fork();
  if (pid < 0) return system_error("cannot start the client");
  if (pid == 0) _exit(run_daemon(settings, fuse_mount_point, detach(log->get(), to_parent.get())));

  to_parent = UniqueFd();
  const Result<std::string> said = read_to_end(from_child.get(), 64 * KiB);
  const std::optional<Launch> launch = said ? unpack<Launch>(*said) : std::nullopt;
  if (launch && !launch->failure) return BackgroundClient{pid, launch->model, {launch->host, launch->port}};
  waitpid(pid, nullptr, 0);
  const std::string unexplained = "the client ended as it started; see " + log_path(settings);
  return Error{EIO, launch ? launch->failure.value_or(unexplained) : unexplained};
}

void BackgroundClient::stop() const {
  kill(pid, SIGTERM);
  waitpid(pid, nullptr, 0);
}

}  // namespace tailorfs
