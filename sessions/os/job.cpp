#include "sessions/os/job.h"

#include <fmt/format.h>
#include <fmt/ranges.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <set>

#include "common/base/bytes.h"
#include "common/base/log.h"
#include "sessions/os/process.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

constexpr int kStatusCannotRun = 126;
constexpr int kStatusNotFound = 127;
// How long programs that outlast a job are waited for.
constexpr Duration kLeftoverPatience = 1s;
constexpr Duration kInterruptedPatience = 5s;  // A script's background programs ignore SIGINT and SIGQUIT.
constexpr Duration kSignalledPatience = 60s;

[[noreturn]] void become_job(std::vector<std::string> command, pid_t parent, const sigset_t& mask) {
  // Its mount goes with the parent, and it would then write into the bare folder.
  if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent) _exit(kStatusCannotRun);
  restore_process();
  sigprocmask(SIG_SETMASK, &mask, nullptr);
  std::vector<char*> words;
  words.reserve(command.size() + 1);
  for (std::string& word : command) words.push_back(word.data());
  words.push_back(nullptr);
  execvp(words.front(), words.data());
  const Error failure = system_error("cannot run " + command.front());
  std::ignore = write_all(STDERR_FILENO, fmt::format("tailorfs: {}\n", one_line(failure.message)));
  _exit(failure.code == ENOENT ? kStatusNotFound : kStatusCannotRun);
}

// A terminal's keys signal its whole foreground group, so the job has that signal already.
bool is_from_keyboard(const siginfo_t& signal) {
  return signal.si_code == SI_KERNEL && (signal.si_signo == SIGINT || signal.si_signo == SIGQUIT);
}

bool ends_jobs(int signal) { return signal == SIGHUP || signal == SIGINT || signal == SIGQUIT || signal == SIGTERM; }

JobEnd end_from(int wait_status) {
  if (!WIFSIGNALED(wait_status)) return {WEXITSTATUS(wait_status)};
  return {kStatusAfterSignal + WTERMSIG(wait_status), WTERMSIG(wait_status) == SIGINT};
}

// `process` is a folder of /proc.
std::vector<pid_t> children_of(const std::string& process) {
  namespace fs = std::filesystem;
  std::vector<pid_t> children;
  std::error_code failure;
  for (fs::directory_iterator task("/proc/" + process + "/task", failure), end; !failure && task != end;
       task.increment(failure)) {
    const Result<std::string> list = read_file(task->path() / "children", 16 * MiB);
    if (!list) continue;
    for (const std::string_view word : split(*list, ' ')) {
      if (const auto child = parse_number<pid_t>(word)) children.push_back(*child);
    }
  }
  return children;
}

std::set<pid_t> own_descendants() {
  std::set<pid_t> found;
  for (std::vector<pid_t> next = children_of("self"); !next.empty();) {
    const pid_t process = next.back();
    next.pop_back();
    if (found.insert(process).second) std::ranges::copy(children_of(std::to_string(process)), std::back_inserter(next));
  }
  return found;
}

// The number of a child that has not been reaped cannot have gone to another process.
bool signal_child(pid_t child, int signal) {
  siginfo_t state{};
  return waitid(P_PID, child, &state, WEXITED | WNOHANG | WNOWAIT) == 0 && kill(child, signal) == 0;
}

// A process between `run` and its job. It adopts every program of the job whose parent ends, so that none is left to
// write into the bare mount point unnoticed. It signals only its own children, which look after theirs.
class Shepherd {
 public:
  Shepherd(pid_t parent, const sigset_t& awaited) : parent_(parent), awaited_(awaited) {}

  [[noreturn]] void run(const std::vector<std::string>& command, const sigset_t& mask) {
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    if (prctl(PR_SET_PDEATHSIG, SIGCHLD) != 0 || getppid() != parent_) _exit(kStatusCannotRun);
    const pid_t self = getpid();
    job_ = fork();
    if (job_ == 0) become_job(command, self, mask);
    if (job_ < 0) {
      log::error("{}", system_error("cannot start the job").message);
      _exit(kStatusCannotRun);
    }
    while (reap() && !end_) {
      if (const int signal = await_signal(1h)) signal_child(job_, signal);
    }
    const JobEnd end = end_.value_or(JobEnd{kStatusCannotRun});
    if (!ends_jobs(last_signal_) && end.status != kStatusAfterSignal + last_signal_) last_signal_ = 0;
    await_leftovers();
    if (end.is_interrupted) die_of(SIGINT);
    _exit(end.status);
  }

 private:
  // Says whether any child is left.
  bool reap() {
    while (true) {
      int status = 0;
      const pid_t child = waitpid(-1, &status, WNOHANG);
      if (child <= 0) return child == 0;
      if (child == job_ && !end_) end_ = end_from(status);
    }
  }

  // Gives a signal that the job has yet to get, or zero.
  int await_signal(Duration limit) {
    const timespec wait = to_timespec(limit);
    siginfo_t signal{};
    const int number = sigtimedwait(&awaited_, &signal, &wait);
    if (getppid() != parent_) kill_all();
    if (number <= 0 || number == SIGCHLD) return 0;
    last_signal_ = number;
    unsignalled_ = is_from_keyboard(signal) ? std::set<pid_t>() : own_descendants();
    return is_from_keyboard(signal) ? 0 : number;
  }

  void await_leftovers() {
    constexpr Duration kPause = 20ms;  // Nothing tells of an adoption.
    for (Duration waited{}; reap(); waited += kPause) {
      const std::vector<pid_t> left = children_of("self");
      const bool is_keyed = last_signal_ == SIGINT || last_signal_ == SIGQUIT;
      const Duration patience = last_signal_ == 0 ? kLeftoverPatience
                                : is_keyed        ? kInterruptedPatience
                                                  : kSignalledPatience;
      if (waited >= patience) {
        log::warning("the job has left programs running (process {}); what they open from now on is not in the session",
                     fmt::join(left, ", "));
        return;
      }
      for (const pid_t child : left) {
        if (last_signal_ != 0 && unsignalled_.erase(child) > 0) signal_child(child, last_signal_);
      }
      await_signal(kPause);
    }
  }

  [[noreturn]] static void kill_all() {
    for (bool any = true; std::exchange(any, false);) {
      for (const pid_t child : children_of("self")) {
        if (signal_child(child, SIGKILL)) any = waitpid(child, nullptr, 0) == child || any;
      }
    }
    _exit(kStatusAfterSignal + SIGKILL);
  }

  pid_t parent_;
  sigset_t awaited_;
  pid_t job_ = 0;
  std::optional<JobEnd> end_;
  int last_signal_ = 0;
  std::set<pid_t> unsignalled_;  // Of those that ran when that came. Later ones may be saving the job's work.
};

}  // namespace

HeldSignals::HeldSignals() {
  sigemptyset(&held_);
  for (const int number : {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGXCPU}) {
    if (!is_ignored(number)) sigaddset(&held_, number);
  }
  std::ignore = std::signal(SIGCHLD, SIG_DFL);  // If it were ignored, no status would be kept.
  sigset_t blocked = held_;
  sigaddset(&blocked, SIGCHLD);
  sigprocmask(SIG_BLOCK, &blocked, &before_);
}

HeldSignals::~HeldSignals() {
  while (take()) continue;
  sigprocmask(SIG_SETMASK, &before_, nullptr);
}

std::optional<int> HeldSignals::take() const {
  const timespec no_wait{};
  const int number = sigtimedwait(&held_, nullptr, &no_wait);
  return number > 0 ? std::optional(number) : std::nullopt;
}

Result<JobEnd> HeldSignals::run_job(const std::vector<std::string>& command) const {
  sigset_t awaited = held_;
  sigaddset(&awaited, SIGCHLD);
  const pid_t self = getpid();
  const pid_t shepherd = fork();
  if (shepherd < 0) return system_error("cannot start the job");
  if (shepherd == 0) Shepherd(self, awaited).run(command, before_);

  int status = 0;
  while (waitpid(shepherd, &status, WNOHANG) == 0) {
    siginfo_t signal{};
    if (sigwaitinfo(&awaited, &signal) > 0 && signal.si_signo != SIGCHLD && !is_from_keyboard(signal))
      kill(shepherd, signal.si_signo);
  }
  return end_from(status);
}

}  // namespace tailorfs
