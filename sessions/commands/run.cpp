#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <cerrno>

#include "common/base/log.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/commands/commands.h"
#include "sessions/commands/lost_writes.h"
#include "sessions/commands/progress.h"
#include "sessions/control/client_finder.h"
#include "sessions/daemon/background_client.h"
#include "sessions/mount/mounting.h"
#include "sessions/os/deadline.h"
#include "sessions/os/job.h"
#include "sessions/os/paths.h"
#include "sessions/os/process.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs::commands {
namespace {

constexpr Duration kBusyPatience = 1s;  // For a job's last children, and for the kernel to let go of its files.

struct JobMount {
  Settings settings;  // With this job's cache.
  std::string point;
  BackgroundClient client;

  std::optional<Mount> find() const {
    const std::optional<Mount> mount = MountTable::read().find(point);
    return mount && mount->point == point && cache_dir_of(*mount) == settings.client.cache_dir ? mount : std::nullopt;
  }
};

// A job that is tried again must find what it had saved before it was killed, whichever cache it gets now. The first
// cache needs no help: if it is free, this job takes it.
void send_abandoned_changes(const Settings& settings) {
  for (const std::string& cache_dir : used_cache_dirs(settings)) {
    if (cache_dir == settings.client.cache_dir || !may_keep_changes(cache_dir)) continue;
    if (ControlConnection::open(cache_dir).error().code != ESRCH) continue;
    const Result<void> sent = flush_one_cache(with_cache_dir(settings, cache_dir));
    if (sent || sent.error().code == EBUSY || sent.error().code == kForeignCache) continue;
    log::warning("this job will not see all that an earlier one wrote: {}", sent.error().message);
    if (sent.error().code == ETIMEDOUT) return;
  }
}

// Jobs of one session that run side by side each take the first free cache, so that those stay warm.
Result<JobMount> mount_for_job(const Settings& session, const std::string& point) {
  Error failure;
  for (const std::string& cache_dir : job_cache_dirs(session)) {
    const Settings settings = with_cache_dir(session, cache_dir);
    const Result<BackgroundClient> client = mount_session(settings, point, getpid());
    if (client) return JobMount{settings, point, *client};
    failure = client.error();
    if (failure.code != kCacheInUse) break;
  }
  return failure;
}

Result<void> unmount_when_idle(const Mount& mount) {
  return retry_while(EBUSY, kBusyPatience, [&mount] { return unmount(mount, Unmount::unless_busy); });
}

// The job has left programs behind. They keep their files, and so the client.
Result<void> leave_to_stragglers(const JobMount& job, const Mount& mount) {
  Result<void> flushed = flush_one_cache(job.settings);
  if (mount.is_our_fuse() && unmount(mount, Unmount::detach)) {
    log::warning("programs still use files of {}; its client ends when they do", job.point);
  } else {
    log::warning("programs still use {}; once they end, run `tailorfs umount {}`", job.point, shell_word(job.point));
  }
  return flushed;
}

Result<void> recover_from_dead_client(const JobMount& job) {
  if (const auto mount = job.find()) std::ignore = unmount(*mount, Unmount::detach);
  const Result<void> flushed = flush_one_cache(job.settings);
  return Error{EIO, fmt::format("the client ended before the job did (see {}/client.log), so writes that were neither "
                                "synced nor closed may be lost; {}",
                                job.settings.client.cache_dir,
                                flushed ? "all others are at the origin" : flushed.error().message)};
}

Result<void> drain_and_unmount(const JobMount& job) {
  const std::string& cache_dir = job.settings.client.cache_dir;
  const std::optional<Mount> mount = job.find();
  // Once our client has died, the one in its cache may be another job's.
  if (waitpid(job.client.pid, nullptr, WNOHANG) != 0 || (mount && await_client(*mount).error().code == ESRCH))
    return recover_from_dead_client(job);
  // Connect first: a client that loses its FUSE mount exits, and we need its last word.
  Result<ControlConnection> client = ControlConnection::open(cache_dir);
  if (!client) return client.error().code == ESRCH ? recover_from_dead_client(job) : client.error();
  if (mount && !unmount_when_idle(*mount)) return leave_to_stragglers(job, *mount);
  if (mount) forget_cache_dir(*mount);

  const Result<std::string> drained = ask_to_drain(*client, cache_dir, kReleaseRequest);
  waitpid(job.client.pid, nullptr, 0);
  return drained ? Result<void>() : drained.error();
}

void clean_up_after(const JobMount& job, bool removes_point) {
  const std::optional<Mount> mount = job.find();
  const Result<std::string> cache_dir = mount ? await_client(*mount) : Error{ESRCH, "it is unmounted already"};
  Result<ControlConnection> client = cache_dir ? ControlConnection::open(*cache_dir) : cache_dir.error();
  if (mount && unmount(*mount, Unmount::detach)) forget_cache_dir(*mount);
  if (removes_point) rmdir(job.point.c_str());
  if (client) std::ignore = client->ask(kReleaseRequest, Duration::zero());
}

// A process that removes the mount and has the client drain, if this one is killed.
class Janitor {
 public:
  Janitor(const JobMount& job, bool removes_point) {
    Result<PipeEnds> pipe = PipeEnds::open();
    if (!pipe) return;
    alive_ = std::move(pipe->writer);
    pid_ = fork();
    if (pid_ != 0) return;
    const UniqueFd nowhere(open("/dev/null", O_WRONLY | O_CLOEXEC));
    std::ignore = read_to_end(detach_process(nowhere.get(), pipe->reader.get()).get(), 1);
    clean_up_after(job, removes_point);
    _exit(0);
  }
  Janitor(const Janitor&) = delete;
  ~Janitor() {
    if (pid_ > 0 && kill(pid_, SIGKILL) == 0) waitpid(pid_, nullptr, 0);
  }

 private:
  UniqueFd alive_;
  pid_t pid_ = -1;
};

// While it exists, Ctrl-C ends this process with `message`. A scheduler's signals still wait, since it may wipe the
// machine as soon as we are gone.
class Interruptible {
 public:
  explicit Interruptible(std::string message) {
    last_words() = std::move(message);
    before_ = std::signal(SIGINT, [](int /*signal*/) {
      std::ignore = write(STDERR_FILENO, last_words().data(), last_words().size());
      die_of(SIGINT);
    });
    if (before_ == SIG_IGN) std::ignore = std::signal(SIGINT, SIG_IGN);
    const sigset_t interrupt = signal_set({SIGINT});
    sigprocmask(SIG_UNBLOCK, &interrupt, nullptr);
  }
  Interruptible(const Interruptible&) = delete;
  ~Interruptible() { std::ignore = std::signal(SIGINT, before_); }

 private:
  static std::string& last_words() {
    static std::string text;
    return text;
  }

  sighandler_t before_;
};

// This process's folder may be one that the mount has covered.
Result<JobEnd> run_in_mount(const HeldSignals& signals, const std::string& point,
                            const std::vector<std::string>& command) {
  if (const std::optional<int> early = signals.take()) return JobEnd{kStatusAfterSignal + *early, *early == SIGINT};
  const std::string here = absolute_path(".");
  if (is_within(here, point) && chdir(here.c_str()) != 0) return system_error("cannot enter " + here);
  setenv("TAILORFS_MOUNT", point.c_str(), 1);
  return signals.run_job(command);
}

Result<void> mount_run_and_drain(const Settings& settings, const std::string& point, bool is_made_here,
                                 const std::vector<std::string>& command, JobEnd* end) {
  const HeldSignals signals;
  const Result<JobMount> job = mount_for_job(settings, point);
  if (!job) return job.error();
  const Janitor janitor(*job, is_made_here);
  const Result<JobEnd> ran = run_in_mount(signals, point, command);
  if (is_within(absolute_path("."), point)) std::ignore = chdir("/");
  if (ran) *end = *ran;

  while (signals.take()) continue;
  const Interruptible waiting(
      fmt::format("tailorfs: interrupted; the client goes on sending from {}, and `tailorfs flush {}` waits for it\n",
                  one_line(job->settings.client.cache_dir), one_line(job->settings.arguments)));
  if (const auto drained = with_lost_writes(drain_and_unmount(*job), job->settings.client.cache_dir); !drained)
    return Error{EIO, "the job has ended, but its writes may not all be at the origin: " + drained.error().message};
  return ran ? Result<void>() : ran.error();
}

}  // namespace

Result<void> run(const SessionSource& file, const std::string& folder, const std::vector<std::string>& command,
                 JobEnd* end) {
  const Result<Settings> settings = load_session(file, Role::client);
  if (!settings) return settings.error();
  send_abandoned_changes(*settings);
  const std::string point = MountTable::read().resolve(folder);
  const bool is_made_here = mkdir(point.c_str(), 0755) == 0;
  if (!is_made_here && errno != EEXIST && errno != ENOENT) return system_error("cannot make " + point);
  Result<void> outcome = mount_run_and_drain(*settings, point, is_made_here, command, end);
  if (is_made_here) rmdir(point.c_str());
  return outcome;
}

}  // namespace tailorfs::commands
