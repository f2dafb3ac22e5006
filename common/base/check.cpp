#include "common/base/check.h"

#include <cstdlib>

#include "common/base/log_sink.h"

namespace tailorfs {

void fail_check(const char* what, std::source_location where) {
  log::divert(nullptr);  // A process must not abort without a word.
  log::error("internal error at {}:{}: expected that {}", where.file_name(), where.line(), what);
  std::abort();
}

}  // namespace tailorfs
