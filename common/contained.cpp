#include "common/contained.h"

#include "common/log.h"

namespace tailorfs {

void log_failed_call(const std::exception& failure) {
  log::error("a call has failed with an internal error: {}", failure.what());
}

}  // namespace tailorfs
