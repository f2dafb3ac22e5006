#pragma once

#include <string>
#include <string_view>

#include "common/async/runtime.h"
#include "common/base/result.h"

namespace tailorfs {

// "10GiB", "10 GB", "1.5g" or a number of bytes. Every unit is a power of 1024.
Result<uint64_t> parse_size(std::string_view text);
// "30s", "30 sec", "1.5 Minutes" or "1m30s". A number without a unit is refused.
Result<Duration> parse_duration(std::string_view text);

// Rounded, for people.
std::string format_size(uint64_t bytes);
std::string format_duration(Duration duration);

}  // namespace tailorfs
