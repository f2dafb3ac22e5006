#pragma once

#include <cerrno>
#include <optional>
#include <string>
#include <thread>

#include "common/result.h"
#include "common/runtime.h"
#include "common/scope.h"

// Waits with an end, for commands, which must not wait for ever as the proxies do.
namespace tailorfs {

constexpr Duration kCommandPatience = 15s;

// For Scope::spawn. Both pointers must outlive the scope.
template <class T>
Task<void> finish_into(Task<Result<T>> task, std::optional<Result<T>>* result, Condition* finished) {
  result->emplace(co_await task);
  finished->notify_all();
}

// Cancels `task` if `whom` is silent for too long.
template <class T>
Task<Result<T>> with_deadline(Runtime& runtime, Task<Result<T>> task, std::string whom,
                              Duration patience = kCommandPatience) {
  std::optional<Result<T>> result;
  Condition finished;
  Scope scope;
  scope.spawn(finish_into(std::move(task), &result, &finished));
  if (!result) co_await runtime.wait_for(finished, patience);
  if (!result) co_return Error{ETIMEDOUT, whom + " does not answer"};
  co_return std::move(*result);
}

// Blocks, and repeats `attempt` while it fails with the code `passing`. Gives its last result.
auto retry_while(int passing, Duration patience, auto attempt) {
  constexpr Duration kPause = 20ms;
  for (Duration waited{};; waited += kPause) {
    auto result = attempt();
    if (result || result.error().code != passing || waited >= patience) return result;
    std::this_thread::sleep_for(kPause);
  }
}

}  // namespace tailorfs
