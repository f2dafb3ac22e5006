#pragma once

#include <cstdint>
#include <exception>

#include "common/async/task.h"

namespace tailorfs {

void log_failed_call(const std::exception& failure);
// How many exceptions `contained` has caught on this thread. The simulation checks it, so that no bug stays hidden.
uint64_t failed_calls();

// Wraps a call where it enters a proxy, so that a bug fails only that call. An exception that escapes `call` is logged,
// and the result is then `failed`.
template <class T>
Task<T> contained(Task<T> call, T failed) {
  try {
    co_return co_await call;
  } catch (const std::exception& failure) {
    log_failed_call(failure);
  }
  co_return failed;
}

}  // namespace tailorfs
