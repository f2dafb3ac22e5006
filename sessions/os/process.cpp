#include "sessions/os/process.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "common/base/bytes.h"

namespace tailorfs {
namespace {

// What this process was given.
struct Inheritance {
  rlimit files{};
  sighandler_t on_broken_pipe = SIG_DFL;
};

Inheritance& inheritance() {
  static Inheritance given;
  return given;
}

}  // namespace

void prepare_process() {
  // If a standard descriptor were closed, a data file would get its number, and messages would be written into it.
  for (const int fd : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(fd, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }

  // Keeps the kernel from making us wait for dirty pages that only we can clean. It takes a capability that
  // containers often lack.
  prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);

  if (rlimit files{}; getrlimit(RLIMIT_NOFILE, &files) == 0) {
    inheritance().files = files;
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
  }
  inheritance().on_broken_pipe = std::signal(SIGPIPE, SIG_IGN);

  // Buffers of 1 MiB come and go all the time: reuse them, rather than map and fault each anew.
  mallopt(M_MMAP_THRESHOLD, 4 * MiB);
  mallopt(M_TRIM_THRESHOLD, 16 * MiB);
  mallopt(M_ARENA_MAX, 1);
}

void restore_process() {
  prctl(PR_SET_IO_FLUSHER, 0, 0, 0, 0);
  if (inheritance().files.rlim_max > 0) setrlimit(RLIMIT_NOFILE, &inheritance().files);
  std::ignore = std::signal(SIGPIPE, inheritance().on_broken_pipe);
}

sigset_t signal_set(std::initializer_list<int> signals) {
  sigset_t set;
  sigemptyset(&set);
  for (const int signal : signals) sigaddset(&set, signal);
  return set;
}

bool is_ignored(int signal) {
  struct sigaction now{};
  return sigaction(signal, nullptr, &now) == 0 && now.sa_handler == SIG_IGN;
}

void die_of(int signal) {
  std::ignore = std::signal(signal, SIG_DFL);
  const sigset_t only = signal_set({signal});
  pthread_sigmask(SIG_UNBLOCK, &only, nullptr);
  std::ignore = raise(signal);
  _exit(kStatusAfterSignal + signal);  // The first process of a container outlives that.
}

UniqueFd detach_files(int log, int kept) {
  constexpr int kKept = STDERR_FILENO + 1;
  std::ignore = chdir("/");
  dup2(open("/dev/null", O_RDONLY | O_CLOEXEC), STDIN_FILENO);
  dup2(log, STDOUT_FILENO);
  dup2(log, STDERR_FILENO);
  dup3(kept, kKept, O_CLOEXEC);
  closefrom(kKept + 1);
  return UniqueFd(kKept);
}

UniqueFd detach_process(int log, int kept) {
  setsid();
  return detach_files(log, kept);
}

Task<void> shrink_forever(Runtime& runtime) {
  constexpr Duration kLookInterval = 2s;
  constexpr Duration kLongestWait = 10s;
  constexpr std::clock_t kLittleWork = CLOCKS_PER_SEC / 200;
  for (std::clock_t at_last_trim = 0;; at_last_trim = std::clock()) {
    for (Duration waited{}; waited < kLongestWait; waited += kLookInterval) {
      const std::clock_t before = std::clock();
      co_await runtime.sleep(kLookInterval);
      if (std::clock() - before <= kLittleWork && before - at_last_trim > kLittleWork) break;
    }
    malloc_trim(0);
  }
}

Result<PipeEnds> PipeEnds::open() {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return system_error("cannot make a pipe");
  return PipeEnds{UniqueFd(ends[0]), UniqueFd(ends[1])};
}

StopRequest::StopRequest(EventLoop& loop, pid_t owner)
    : owner_(owner),
      on_terminate_(loop.on_signal(SIGTERM, [this] { on_signal(); })),
      on_interrupt_(loop.on_signal(SIGINT, [this] { on_signal(); })) {
  if (!is_ignored(SIGHUP)) on_hangup_ = loop.on_signal(SIGHUP, [this] { on_signal(); });
}

void StopRequest::on_signal() {
  if (owner_ == 0 || kill(owner_, 0) != 0) raise();
}

void StopRequest::raise() {
  raised_ = true;
  changed_.notify_all();
}

Task<void> StopRequest::wait() {
  while (!raised_) co_await changed_.wait();
}

}  // namespace tailorfs
