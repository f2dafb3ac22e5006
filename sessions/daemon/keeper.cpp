#include "sessions/daemon/keeper.h"

#include <sys/wait.h>

#include <cstdlib>

#include "common/base/log.h"
#include "sessions/control/client_finder.h"
#include "sessions/daemon/running_client.h"
#include "sessions/os/process.h"

namespace tailorfs {
namespace {

constexpr Duration kFirstRestart = 20ms;
constexpr Duration kSlowestRestart = 5s;

class Keeper {
 public:
  Keeper(Settings settings, ClientMain client) : settings_(std::move(settings)), client_(std::move(client)) {
    sigprocmask(SIG_BLOCK, &signals_, nullptr);
  }

  int run(UniqueFd parent) {
    int status = run_client(std::move(parent));
    if (!WIFSIGNALED(status)) return WEXITSTATUS(status);
    unsetenv("TAILORFS_FAULT");
    const std::optional<uint16_t> port = last_nfs_port(settings_.client.cache_dir);
    settings_.client.listen.port = port.value_or(0);
    for (Duration pause = kFirstRestart; WIFSIGNALED(status) || WEXITSTATUS(status) == kExitNeverUp;) {
      if (WIFSIGNALED(status)) log::error("the client died of signal {}", WTERMSIG(status));
      if (is_stopped_within(pause) || !is_wanted()) return EXIT_FAILURE;
      const auto start = std::chrono::steady_clock::now();
      status = run_client(UniqueFd());
      const bool has_lasted = std::chrono::steady_clock::now() - start > kSlowestRestart;
      pause = has_lasted ? kFirstRestart : std::min(2 * pause, kSlowestRestart);
    }
    return WEXITSTATUS(status);
  }

 private:
  // Gives what `wait` reports.
  int run_client(UniqueFd parent) {
    const pid_t client = fork();
    if (client < 0) return W_EXITCODE(kExitNeverUp, 0);
    if (client == 0) _exit(client_(settings_, std::move(parent)));
    parent = UniqueFd();
    int status = 0;
    while (waitpid(client, &status, WNOHANG) == 0) {
      if (const int signal = sigwaitinfo(&signals_, nullptr); signal > 0 && signal != SIGCHLD) kill(client, signal);
    }
    return status;
  }

  bool is_stopped_within(Duration pause) const {
    const timespec limit = to_timespec(pause);
    int signal = SIGCHLD;
    while (signal == SIGCHLD) signal = sigtimedwait(&signals_, nullptr, &limit);
    return signal > 0;
  }

  // Whether a mount waits for our port, and no other client has taken that.
  bool is_wanted() const {
    const MountTable mounts = MountTable::read();
    return std::ranges::any_of(mounts.all(), [this](const Mount& mount) {
      const std::optional<Address> address = mount.nfs_address();
      return address && address->port == settings_.client.listen.port &&
             cache_dir_of(mount).value_or(settings_.client.cache_dir) == settings_.client.cache_dir &&
             !find_client(mount);
    });
  }

  Settings settings_;
  ClientMain client_;
  sigset_t signals_ = keeper_signals();
};

}  // namespace

int keep_client(Settings settings, ClientMain client, UniqueFd parent) {
  return Keeper(std::move(settings), std::move(client)).run(std::move(parent));
}

sigset_t keeper_signals() { return signal_set({SIGTERM, SIGINT, SIGCHLD}); }

}  // namespace tailorfs
