#pragma once

#include <functional>
#include <optional>
#include <string>

#include "test/sim/world/world.h"

namespace tailorfs::sim {

struct FrontVerdict {
  std::optional<std::string> violation;
  uint64_t successes = 0;
  uint64_t stale_calls = 0;
  uint64_t direct_changes = 0;
  uint64_t synced_cells = 0;
};

// One random run in a folder where a direct writer removes and replaces files, mostly just after a change has reached
// the origin. Two clients work through the open-file logic of FUSE and the library, and one through the NFS front,
// amid cuts and crashes, on an origin that omits parts of its replies. The seed picks the model and the write-back.
//
// Each call must end with a result or with an errno that the race explains. No file may hold data that was written
// to another. Files that nobody else touches must keep all that was synced. In the end every client must show what
// the origin has.
FrontVerdict run_front_trial(uint64_t seed, const std::function<void(World&)>& plant = {});

}  // namespace tailorfs::sim
