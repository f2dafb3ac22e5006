#pragma once

#include <cerrno>
#include <optional>
#include <string>
#include <thread>

#include "common/async/announce.h"
#include "common/async/runtime.h"
#include "common/async/scope.h"
#include "common/base/result.h"

// Waits with an end, for commands, which must not wait for ever as the proxies do.
namespace tailorfs {

constexpr Duration kCommandPatience = 15s;

// Cancels `task` if `whom` is silent for too long.
template <class T>
Task<Result<T>> with_deadline(Runtime& runtime, Task<Result<T>> task, std::string whom,
                              Duration patience = kCommandPatience) {
  std::optional<Result<T>> result;
  Condition finished;
  Scope scope;
  scope.spawn(announce_result(std::move(task), &result, &finished));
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
