#include "test/lab/sandbox.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include <atomic>
#include <csignal>
#include <filesystem>
#include <set>
#include <thread>

#include "common/base/bytes.h"
#include "common/base/result.h"
#include "common/base/unique_fd.h"
#include "netem/relay.h"
#include "test/lab/files.h"
#include "test/lab/process.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;

std::string& scratch_root() {
  static std::string root;
  return root;
}

std::set<fs::path> find_logs() {
  std::set<fs::path> logs;
  // Deeper down are only the trees that are worked on, whose logs are not ours.
  constexpr int kDeepest = 4;
  for (fs::recursive_directory_iterator walk(scratch_root()); walk != fs::end(walk); ++walk) {
    if (walk.depth() == kDeepest) walk.disable_recursion_pending();
    const fs::directory_entry& entry = *walk;
    if (entry.path().extension() == ".log" && entry.is_regular_file() && entry.file_size() > 0) logs.insert(entry);
  }
  return logs;
}

void show_logs() {
  constexpr size_t kShown = 3 * KiB;
  for (const auto& log : find_logs()) {
    const std::string text = read_file(log);
    fmt::print(stderr, "----- {}\n{}\n", log.lexically_relative(scratch_root()).string(),
               text.substr(text.size() - std::min(text.size(), kShown)));
  }
}

// Stays outside the sandbox, to tidy up after it. `signals` are blocked.
[[noreturn]] void supervise(pid_t init, const sigset_t& signals) {
  int status = 0;
  while (waitpid(init, &status, WNOHANG) == 0) {
    const int signal = sigwaitinfo(&signals, nullptr);
    if (signal > 0 && signal != SIGCHLD) kill(init, SIGKILL);
  }
  if (status != 0) show_logs();
  fs::remove_all(scratch_root());
  _exit(exit_status(status));
}

// The sandbox's first process. When it exits, the kernel kills the others, including those that have detached.
[[noreturn]] void reap_until_exit_of(pid_t worker) {
  int status = 0;
  while (wait(&status) != worker) {
  }
  _exit(exit_status(status));
}

void bring_up_loopback() {
  const UniqueFd any(socket(AF_INET, SOCK_DGRAM, 0));
  ifreq request = {.ifr_ifrn = {"lo"}, .ifr_ifru = {.ifru_flags = IFF_UP}};
  check_call(ioctl(any.get(), SIOCSIFFLAGS, &request), "bringing up the loopback interface");
}

void bind(const char* from, const char* to) {
  check_call(mount(from, to, nullptr, MS_BIND, nullptr), fmt::format("binding {} to {}", from, to));
}

void arrange_mounts() {
  check_call(mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr), "making the mounts private");
  check_call(mount("proc", "/proc", "proc", 0, nullptr), "mounting /proc");
  check_call(mount("tmpfs", "/run", "tmpfs", 0, "mode=755"), "mounting /run");

  // The build folder may be closed to other users.
  fs::create_directory("/run/bin");
  write_file("/run/bin/tailorfs", "");
  bind(TAILORFS_PROGRAM, "/run/bin/tailorfs");
  setenv("PATH", "/run/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", 1);

  struct stat fuse = {};
  if (stat("/dev/fuse", &fuse) == 0) {
    check_call(mknod("/run/fuse", S_IFCHR, fuse.st_rdev), "making a FUSE device");
    check_call(chmod("/run/fuse", 0666), "opening the FUSE device to all");
    bind("/run/fuse", "/dev/fuse");
  }
}

void arrange_environment() {
  for (const char* name : {"XDG_CACHE_HOME", "XDG_CONFIG_HOME", "XDG_STATE_HOME", "XDG_RUNTIME_DIR"}) unsetenv(name);
  setenv("HOME", scratch_folder("home").c_str(), 1);
  setenv("LC_ALL", "C", 1);
  std::signal(SIGPIPE, SIG_IGN);
  netem::use_precise_timers();
}

pid_t fork_or_fail() {
  const pid_t child = fork();
  check_call(child, "forking");
  return child;
}

}  // namespace

void enter_sandbox() {
  if (!scratch_root().empty()) return;
  check_call(unshare(CLONE_NEWPID), "this needs root, with the right to make namespaces: unshare");
  umask(022);
  scratch_root() = fs::temp_directory_path() / "tailorfs-lab-XXXXXX";
  if (mkdtemp(scratch_root().data()) == nullptr) fail(system_error("making " + scratch_root()).message);
  check_call(chmod(scratch_root().c_str(), 0755), "opening the scratch folder to all");

  sigset_t signals;
  sigset_t before;
  sigemptyset(&signals);
  for (const int signal : {SIGCHLD, SIGHUP, SIGINT, SIGPIPE, SIGTERM}) sigaddset(&signals, signal);
  sigprocmask(SIG_BLOCK, &signals, &before);
  if (const pid_t init = fork_or_fail(); init != 0) supervise(init, signals);

  prctl(PR_SET_PDEATHSIG, SIGKILL);
  check_call(unshare(CLONE_NEWNET | CLONE_NEWNS), "making namespaces");
  if (const pid_t worker = fork_or_fail(); worker != 0) reap_until_exit_of(worker);

  sigprocmask(SIG_SETMASK, &before, nullptr);
  bring_up_loopback();
  arrange_mounts();
  arrange_environment();
}

void discard_logs() {
  for (const auto& log : find_logs()) fs::remove(log);
}

std::string scratch_path(std::string_view name) {
  static std::atomic<int> count = 0;
  enter_sandbox();
  return fmt::format("{}/{:03}-{}", scratch_root(), ++count, name);
}

std::string scratch_folder(std::string_view name) {
  std::string path = scratch_path(name);
  fs::create_directory(path);
  return path;
}

uint16_t unused_port() {
  static std::atomic<uint16_t> next = 20000;
  enter_sandbox();
  return next++;
}

void fail(std::string_view why) {
  std::fflush(stdout);
  fmt::print(stderr, "lab: {}\n", why);
  std::abort();
}

void check_call(long result, std::string_view doing) {
  if (result < 0) fail(system_error(doing).message);
}

bool eventually(const std::function<bool()>& condition, Duration limit) {
  const auto deadline = std::chrono::steady_clock::now() + limit;
  for (Duration pause = 1ms; !condition(); pause = std::min<Duration>(2 * pause, 20ms)) {
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(pause);
  }
  return true;
}

Duration time_of(const std::function<void()>& work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::steady_clock::now() - start;
}

}  // namespace tailorfs::lab
