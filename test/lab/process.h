#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "test/lab/sandbox.h"

namespace tailorfs::lab {

using Command = std::vector<std::string>;

// A child process, which is killed with this object.
class Process {
 public:
  // The program's output and errors go to scratch files. The errors' file ends in `label`; see enter_sandbox.
  Process(const std::string& label, Command command);
  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();

  pid_t pid() const { return pid_; }
  bool running();
  // Gives the exit status.
  int wait(Duration limit = kPatience);
  // Sends `signal`, and gives the exit status.
  int end(int signal);

  std::string output() const;
  std::string errors() const;

 private:
  std::string label_;
  std::string output_path_;
  std::string errors_path_;
  pid_t pid_ = 0;
  std::optional<int> status_;
};

struct Outcome {
  int status = 0;
  std::string output;
  std::string errors;
};

constexpr Duration kProgramPatience = 4 * kPatience;

// Runs a program to its end.
Outcome run(Command command, Duration limit = kProgramPatience);
// Gives the output of a program that must succeed.
std::string output_of(const Command& command, Duration limit = kProgramPatience);
// The same for a script that runs in `folder`, and stops at the first command that fails.
std::string shell(const std::string& folder, const std::string& script, Duration limit = kProgramPatience);
// `command`, run by `user` in the group of the same number.
Command as_user(uid_t user, const Command& command);

// From what `wait` reports, as a shell gives it: 128 + N after signal N.
int exit_status(int wait_status);
// The process's own memory in bytes, without the files that it maps.
uint64_t anonymous_memory(pid_t pid);
// With the pages of the program and its libraries, which processes share.
uint64_t resident_memory(pid_t pid);
uint64_t open_descriptors(pid_t pid);

}  // namespace tailorfs::lab
