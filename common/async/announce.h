#pragma once

#include <optional>

#include "common/async/condition.h"
#include "common/async/task.h"

namespace tailorfs {

// Stores the result of `task` and notifies `done`, for a caller that waits for other things too.
template <class T>
Task<void> announce_result(Task<T> task, std::optional<T>* result, Condition* done) {
  result->emplace(co_await task);
  done->notify_all();
}

}  // namespace tailorfs
