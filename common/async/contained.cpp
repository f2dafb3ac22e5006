#include "common/async/contained.h"

#include "common/base/log.h"

namespace tailorfs {
namespace {

thread_local uint64_t calls_failed = 0;

}  // namespace

uint64_t failed_calls() { return calls_failed; }

void log_failed_call(const std::exception& failure) {
  ++calls_failed;
  log::error("a call has failed with an internal error: {}", failure.what());
}

}  // namespace tailorfs
