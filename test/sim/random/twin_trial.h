#pragma once

#include <functional>
#include <optional>
#include <string>

#include "test/sim/world/world.h"

namespace tailorfs::sim {

struct TwinVerdict {
  std::optional<std::string> violation;
  uint64_t changes = 0;  // Of names and attributes, that succeeded.
  uint64_t delayed = 0;  // Those that were answered before they reached the origin.
  uint64_t refusals = 0;
};

// One random run with `write_back: all`. Three users take turns on three clients, one call at a time, with every kind
// of change and through cuts and crashes. Each call is also made directly on a twin of the origin, and must have the
// same outcome. A file must keep its handle, its file id and its mtime, and in the end the two trees must be alike.
TwinVerdict run_twin_trial(uint64_t seed, const std::function<void(World&)>& plant = {});

}  // namespace tailorfs::sim
