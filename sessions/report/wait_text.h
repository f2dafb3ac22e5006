#pragma once

#include <string>

#include "rpc/fs/waits.h"

// The lines of `status` and `top` about waiting.
namespace tailorfs {

// The time by cause, the longest first.
std::string describe_wait_totals(const Waits& waits);
// The same for what has been added since `before`, as shares of `interval`.
std::string describe_wait_shares(const Waits& before, const Waits& now, Duration interval);
// A line for each call that waits now, up to `most`.
std::string describe_waiting_calls(const Waits& waits, size_t most = Waits::kMostListed);

}  // namespace tailorfs
