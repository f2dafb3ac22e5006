#pragma once

#include <sys/types.h>

#include <csignal>
#include <ctime>
#include <initializer_list>
#include <memory>

#include "common/async/event_loop.h"
#include "common/base/result.h"
#include "common/base/unique_fd.h"

// This process: its limits, signals and descriptors.
namespace tailorfs {

// Sets limits, signals and the allocator. Call it before any thread starts.
void prepare_process();
// Undoes that, for a child that is to run another program.
void restore_process();
sigset_t signal_set(std::initializer_list<int> signals);
// As under nohup.
bool is_ignored(int signal);
constexpr int kStatusAfterSignal = 128;
// A shell goes on with its script after Ctrl-C unless the command has died of it. Safe in a signal handler.
[[noreturn]] void die_of(int signal);
// For a child: lets go of the caller's folder and descriptors, so that nothing of the caller's waits for it to end.
// Its output goes to `log`. Gives the new descriptor of `kept`.
UniqueFd detach_files(int log, int kept);
// The same, and it leaves the caller's terminal and process group too.
UniqueFd detach_process(int log, int kept);
// Returns the allocator's free memory to the system each time that this process falls idle, and every ten seconds.
// Otherwise a process that is never idle would keep all that it has ever needed at once.
Task<void> shrink_forever(Runtime& runtime);

struct PipeEnds {
  static Result<PipeEnds> open();
  UniqueFd reader;
  UniqueFd writer;
};

inline timespec to_timespec(Duration duration) { return {.tv_sec = duration / 1s, .tv_nsec = (duration % 1s).count()}; }

// Raised by SIGTERM, SIGINT, SIGHUP unless that is ignored, or the program itself.
class StopRequest {
 public:
  // The signals do not count while the process `owner` lives.
  explicit StopRequest(EventLoop& loop, pid_t owner = 0);

  void raise();
  Task<void> wait();

 private:
  void on_signal();

  pid_t owner_;
  bool raised_ = false;
  Condition changed_;
  std::unique_ptr<Timer> on_terminate_;
  std::unique_ptr<Timer> on_interrupt_;
  std::unique_ptr<Timer> on_hangup_;
};

}  // namespace tailorfs
