#include "common/check.h"

#include <cstdlib>

#include "common/log.h"

namespace tailorfs {

void fail_check(const char* what, std::source_location where) {
  log::error("internal error at {}:{}: expected that {}", where.file_name(), where.line(), what);
  std::abort();
}

}  // namespace tailorfs
