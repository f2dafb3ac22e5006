#pragma once

#include <cerrno>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "common/disk.h"
#include "common/event_loop.h"
#include "common/network.h"

// What both proxies need to become a process. Each error names the `setting` to change.
namespace tailorfs {

// Sets limits, signals and the allocator. Call it before any thread starts.
void prepare_process();

Result<std::unique_ptr<Disk>> open_folder(const std::string& path, std::string_view setting);
Result<std::unique_ptr<Listener>> listen_on(Network& network, const Address& address, std::string_view setting);

// Whether trying again cannot mend this failure to connect to the proxy server.
bool is_lasting(const Error& link_error);
// Adds what to do about a failure to connect.
Error advise_on_link(const Error& link_error);

// Raised by SIGTERM, SIGINT or the program itself.
class StopRequest {
 public:
  explicit StopRequest(EventLoop& loop);

  void raise();
  Task<void> wait();

 private:
  bool raised_ = false;
  Condition changed_;
  std::unique_ptr<Timer> on_terminate_;
  std::unique_ptr<Timer> on_interrupt_;
};

namespace detail {

template <class T>
Task<void> finish_into(Task<Result<T>> task, std::optional<Result<T>>* result, Condition* finished) {
  result->emplace(co_await task);
  finished->notify_all();
}

}  // namespace detail

// For commands, which must not wait for ever as the proxies do. Cancels `task` if `whom` is silent for too long.
template <class T>
Task<Result<T>> with_deadline(Runtime& runtime, Task<Result<T>> task, std::string whom) {
  constexpr Duration kPatience = 15s;
  std::optional<Result<T>> result;
  Condition finished;
  Scope scope;
  scope.spawn(detail::finish_into(std::move(task), &result, &finished));
  if (!result) co_await runtime.wait_for(finished, kPatience);
  if (!result) co_return Error{ETIMEDOUT, whom + " does not answer"};
  co_return std::move(*result);
}

}  // namespace tailorfs
