// libtailorfs as a guest in another program's process.
#include <sys/wait.h>
#include <syslog.h>

#include <csignal>
#include <filesystem>

#include "test/e2e/delaying.h"
#include "test/lab/library.h"

namespace tailorfs::lab {
namespace {

// Gives the exit status of a child that runs `work` and then exits normally.
int status_of_child(const std::function<int()>& work) {
  std::fflush(nullptr);
  const pid_t child = fork();
  if (child == 0) std::exit(work());
  int status = 0;
  check_call(waitpid(child, &status, 0), "waiting for a child");
  return exit_status(status);
}

// The umask, and how this thread takes each signal.
std::string process_settings() {
  const mode_t mask = umask(0);
  umask(mask);
  std::string settings = std::to_string(mask);
  sigset_t blocked;
  pthread_sigmask(SIG_BLOCK, nullptr, &blocked);
  for (int signal = 1; signal <= SIGSYS; ++signal) {
    struct sigaction action{};
    sigaction(signal, nullptr, &action);
    settings += fmt::format(" {} {}", sigismember(&blocked, signal), reinterpret_cast<uintptr_t>(action.sa_handler));
  }
  return settings;
}

TEST_CASE("the library needs no privilege, and is refused what its user is refused") {
  Session session({.consistency = "delegation"});
  shell(session.at_origin(), "echo secret >secret && chmod 600 secret && echo -n open >open && mkdir -m 777 shared");
  const Invocation client = session.new_client();
  shell("/", fmt::format("chown -R {} {} {}", kAlice, client.settings.at("client.cache_dir"),
                         std::filesystem::path(client.session_file).parent_path().string()));
  CHECK(status_of_child([&] {
          if (setgid(kAlice) != 0 || setuid(kAlice) != 0) return 1;
          umask(027);
          Library library(client);
          library.write_file("shared/mine", library.read_file("open"));
          if (tailorfs_open(library, "secret", O_RDONLY, 0) != -EACCES) return 2;
          if (tailorfs_open(library, "open", O_RDONLY | O_TRUNC, 0) != -EACCES) return 3;
          return tailorfs_unlink(library, "open") == -EACCES ? 0 : 4;
        }) == 0);
  CHECK(shell(session.at_origin(), "stat -c '%u %a %s' shared/mine") == fmt::format("{} 640 4\n", kAlice));
}

TEST_CASE("the library says why it cannot connect") {
  Session session({.consistency = "delegation"});
  const auto refusal = [](const Invocation& client, int code) {
    tailorfs_session* none = nullptr;
    CHECK(Library::connect(client, &none) == -code);
    CHECK(none == nullptr);
    return std::string(tailorfs_last_error());
  };
  const Library first(session.new_client());
  CHECK(refusal(first.invocation(), EBUSY).find("client.cache_dir") != std::string::npos);
  CHECK(refusal(session.new_client({{"client.cache_sise", "1"}}), EINVAL).find("cache_size") != std::string::npos);
  const std::string nobody = fmt::format("{}:{}", kLoopback, unused_port());
  CHECK(refusal(session.new_client({{"client.server", nobody}}), ECONNREFUSED).find(nobody) != std::string::npos);
}

TEST_CASE("the library leaves its host's signals, output and errno alone, and logs to whoever asks") {
  Session session({.consistency = "delegation"});
  const Invocation client = session.new_client();
  const std::string output = scratch_path("output");
  static std::atomic<int> warnings = 0;
  CHECK(status_of_child([&] {
          std::signal(SIGPIPE, SIG_DFL);
          dup2(open(output.c_str(), O_WRONLY | O_CREAT, 0600), STDERR_FILENO);
          const std::string before = process_settings();
          Library library(client);
          library.write_file("file", "data");
          errno = EDOM;
          if (tailorfs_unlink(library, "missing") != -ENOENT || errno != EDOM) return 1;
          if (process_settings() != before) return 2;

          // This would end the process if another thread took it.
          sigset_t signal;
          sigemptyset(&signal);
          sigaddset(&signal, SIGUSR1);
          pthread_sigmask(SIG_BLOCK, &signal, nullptr);
          kill(getpid(), SIGUSR1);
          if (sigwaitinfo(&signal, nullptr) != SIGUSR1) return 3;

          tailorfs_set_logger([](int priority, const char* /*message*/) { warnings += priority == LOG_WARNING; });
          kill(session.server().pid(), SIGKILL);
          return eventually([] { return warnings > 0; }) ? 0 : 4;
        }) == 0);
  CHECK(read_file(output).empty());
}

TEST_CASE("a forked child cannot use or end its parent's library session", "[unsanitized]") {
  Session session(delaying());
  Library library(session.new_client());
  library.write_file("file", "before");
  CHECK(status_of_child([&] { return tailorfs_unlink(library, "file") == -ENOTCONN ? 0 : 1; }) == 0);
  CHECK(status_of_child([&] { return library.disconnect() == -ENOTCONN ? 0 : 1; }) == 0);
  CHECK(library.read_file("file") == "before");
  library.write_file("file", "after");
  CHECK(library.status().flag("/link/connected"));
  CHECK(library.disconnect() == 0);
  CHECK(read_file(session.at_origin("file")) == "after");
}

TEST_CASE("a process that exits while it uses the library loses no write") {
  Session session(delaying());
  const Invocation client = session.new_client();
  CHECK(status_of_child([&] {
          tailorfs_session* library = nullptr;
          if (Library::connect(client, &library) != 0) return 1;
          std::thread([library] {
            for (struct stat status{};;) tailorfs_stat(library, "/", &status);
          }).detach();
          const int fd = tailorfs_open(library, "file", O_WRONLY | O_CREAT, 0666);
          return tailorfs_write(library, fd, "never closed", 12) == 12 ? 0 : 2;
        }) == 0);
  CHECK(read_file(session.at_origin("file")) == "never closed");
}

}  // namespace
}  // namespace tailorfs::lab
