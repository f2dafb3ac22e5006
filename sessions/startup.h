#pragma once

#include <cerrno>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "common/disk.h"
#include "common/event_loop.h"
#include "common/network.h"
#include "common/unique_fd.h"

// What both proxies need to become a process. Each error names the `setting` to change.
namespace tailorfs {

// Sets limits, signals and the allocator. Call it before any thread starts.
void prepare_process();
// Undoes that, for a child that is to run another program.
void restore_process();
// As under nohup.
bool is_ignored(int signal);
constexpr int kStatusAfterSignal = 128;
// A shell goes on with its script after Ctrl-C unless the command has died of it. Safe in a signal handler.
[[noreturn]] void die_of(int signal);
// For a child: lets go of the caller's terminal, folder and descriptors, so that nothing of the caller's waits for it
// to end. Its output goes to `log`. Gives the new descriptor of `kept`.
UniqueFd detach_process(int log, int kept);
// Returns the allocator's free memory to the system each time that this process falls idle, until it is cancelled.
Task<void> shrink_when_idle(Runtime& runtime);

Result<std::unique_ptr<Disk>> open_folder(const std::string& path, std::string_view setting);
Result<std::unique_ptr<Listener>> listen_on(Network& network, const Address& address, std::string_view setting);

// Whether trying again cannot mend this failure to connect to the proxy server.
bool is_lasting(const Error& link_error);
// Adds what to do about a failure to connect.
Error advise_on_link(const Error& link_error);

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

namespace detail {

template <class T>
Task<void> finish_into(Task<Result<T>> task, std::optional<Result<T>>* result, Condition* finished) {
  result->emplace(co_await task);
  finished->notify_all();
}

}  // namespace detail

constexpr Duration kCommandPatience = 15s;

// For commands, which must not wait for ever as the proxies do. Cancels `task` if `whom` is silent for too long.
template <class T>
Task<Result<T>> with_deadline(Runtime& runtime, Task<Result<T>> task, std::string whom,
                              Duration patience = kCommandPatience) {
  std::optional<Result<T>> result;
  Condition finished;
  Scope scope;
  scope.spawn(detail::finish_into(std::move(task), &result, &finished));
  if (!result) co_await runtime.wait_for(finished, patience);
  if (!result) co_return Error{ETIMEDOUT, whom + " does not answer"};
  co_return std::move(*result);
}

}  // namespace tailorfs
