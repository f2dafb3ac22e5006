#include "sessions/job.h"

#include <fmt/core.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>

#include "sessions/small_file.h"
#include "sessions/startup.h"
#include "sessions/text.h"

namespace tailorfs {
namespace {

constexpr int kStatusCannotRun = 126;
constexpr int kStatusNotFound = 127;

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

}  // namespace

HeldSignals::HeldSignals() {
  sigemptyset(&held_);
  for (const int number : {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM}) {
    // One that is ignored, as under nohup, stays so.
    if (struct sigaction now{}; sigaction(number, nullptr, &now) == 0 && now.sa_handler != SIG_IGN)
      sigaddset(&held_, number);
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

Result<int> HeldSignals::run_job(const std::vector<std::string>& command) const {
  const pid_t self = getpid();
  const pid_t job = fork();
  if (job < 0) return system_error("cannot start the job");
  if (job == 0) become_job(command, self, before_);

  sigset_t awaited = held_;
  sigaddset(&awaited, SIGCHLD);
  int status = 0;
  while (waitpid(job, &status, WNOHANG) == 0) {
    siginfo_t signal{};
    if (sigwaitinfo(&awaited, &signal) > 0 && signal.si_signo != SIGCHLD && !is_from_keyboard(signal))
      kill(job, signal.si_signo);
  }
  return WIFSIGNALED(status) ? kStatusAfterSignal + WTERMSIG(status) : WEXITSTATUS(status);
}

}  // namespace tailorfs
