#include "test/lab/process.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <fmt/ranges.h>
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>

#include "common/base/bytes.h"
#include "common/base/result.h"
#include "test/lab/files.h"

namespace tailorfs::lab {
namespace {

uint64_t memory_field(pid_t pid, std::string_view field) {
  const std::string status = read_file(fmt::format("/proc/{}/status", pid));
  const size_t at = status.find(field);
  if (at == std::string::npos) fail(fmt::format("process {} has ended", pid));
  return std::stoull(status.substr(at + field.size())) * KiB;
}

}  // namespace

Process::Process(const std::string& label, Command command)
    : label_(fmt::to_string(fmt::join(command, " "))),
      output_path_(scratch_path("output")),
      errors_path_(scratch_path(label)) {
  std::vector<char*> arguments;
  for (std::string& word : command) arguments.push_back(word.data());
  arguments.push_back(nullptr);

  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
  posix_spawn_file_actions_addopen(&files, STDOUT_FILENO, output_path_.c_str(), O_WRONLY | O_CREAT, 0644);
  posix_spawn_file_actions_addopen(&files, STDERR_FILENO, errors_path_.c_str(), O_WRONLY | O_CREAT, 0644);
  posix_spawn_file_actions_addclosefrom_np(&files, STDERR_FILENO + 1);
  posix_spawn_file_actions_addchdir_np(&files, "/");

  // A program must cope with SIGPIPE by itself, and not because the sandbox ignores it.
  sigset_t all;
  sigfillset(&all);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigdefault(&attributes, &all);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);

  const int error = posix_spawnp(&pid_, arguments[0], &files, &attributes, arguments.data(), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&files);
  if (error != 0) fail(system_error("starting " + command[0], error).message);
}

Process::~Process() {
  // A forked test that exits must leave its parent's processes alone.
  siginfo_t state{};
  if (waitid(P_PID, pid_, &state, WEXITED | WNOHANG | WNOWAIT) == 0) end(SIGKILL);
}

bool Process::running() {
  int status = 0;
  if (!status_ && waitpid(pid_, &status, WNOHANG) == pid_) status_ = exit_status(status);
  return !status_;
}

int Process::wait(Duration limit) {
  eventually([&] { return !running(); }, limit);
  if (!status_) fail(fmt::format("`{}` does not end\n{}", label_, errors()));
  return *status_;
}

int Process::end(int signal) {
  if (running()) kill(pid_, signal);
  return wait();
}

std::string Process::output() const { return read_file(output_path_); }

std::string Process::errors() const { return read_file(errors_path_); }

Outcome run(Command command, Duration limit) {
  Process process("errors", std::move(command));
  const int status = process.wait(limit);
  return {status, process.output(), process.errors()};
}

std::string output_of(const Command& command, Duration limit) {
  Outcome outcome = run(command, limit);
  if (outcome.status != 0) {
    fail(fmt::format("`{}` ended with status {}\n{}{}", fmt::join(command, " "), outcome.status, outcome.output,
                     outcome.errors));
  }
  return std::move(outcome.output);
}

std::string shell(const std::string& folder, const std::string& script, Duration limit) {
  return output_of({"env", "-C", folder, "bash", "-euo", "pipefail", "-c", script}, limit);
}

Command as_user(uid_t user, const Command& command) {
  Command whole = {"setpriv", fmt::format("--reuid={}", user), fmt::format("--regid={}", user), "--clear-groups"};
  whole.insert(whole.end(), command.begin(), command.end());
  return whole;
}

int exit_status(int wait_status) {
  return WIFSIGNALED(wait_status) ? 128 + WTERMSIG(wait_status) : WEXITSTATUS(wait_status);
}

uint64_t anonymous_memory(pid_t pid) { return memory_field(pid, "RssAnon:"); }

uint64_t resident_memory(pid_t pid) { return memory_field(pid, "VmRSS:"); }

uint64_t open_descriptors(pid_t pid) {
  return std::distance(std::filesystem::directory_iterator(fmt::format("/proc/{}/fd", pid)), {});
}

}  // namespace tailorfs::lab
