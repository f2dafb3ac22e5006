#pragma once

#include <cstdint>
#include <exception>

#include "common/async/task.h"

namespace tailorfs {

void log_failed_call(const std::exception& failure);
// How many this thread has logged. The simulation looks, so that containing a bug does not hide it.
uint64_t failed_calls();

// Stands where a call enters a proxy. An exception that escapes `call` is logged, and the call then gives `failed`.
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
