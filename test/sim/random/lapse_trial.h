#pragma once

#include "test/sim/world/world.h"

namespace tailorfs::sim {

struct LapseVerdict {
  std::optional<std::string> violation;
  uint64_t writes = 0;     // Acknowledged.
  uint64_t conflicts = 0;  // Copies in the clients' folders.
};

// One random run of delegation with write-back, in which outages outlast the lease. No read has a promise then, but
// two things hold: what was acknowledged as stable reaches the origin or its writer's conflicts folder, and no write
// lands on top of a later one.
LapseVerdict run_lapse_trial(uint64_t seed, const std::function<void(World&)>& plant = {});

}  // namespace tailorfs::sim
