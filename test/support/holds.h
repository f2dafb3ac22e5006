#pragma once

#include <string>

#include "test/support/catch.h"

namespace tailorfs {

// Whether `part` is in `text`, which a failed assertion then shows.
inline bool holds(const std::string& text, const std::string& part) {
  UNSCOPED_INFO(text);
  return text.find(part) != std::string::npos;
}

}  // namespace tailorfs
