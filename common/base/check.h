#pragma once

#include <source_location>

namespace tailorfs {

[[noreturn]] void fail_check(const char* what, std::source_location where);

// An assertion that stays in release builds: stopping is better than going on with broken state.
inline void check(bool holds, const char* what, std::source_location where = std::source_location::current()) {
  if (!holds) [[unlikely]] {
    fail_check(what, where);
  }
}

}  // namespace tailorfs
