#pragma once

#include "test/sim/world/world.h"

namespace tailorfs::sim {

struct LockTrialVerdict {
  std::optional<std::string> violation;
  uint64_t holds = 0;
  uint64_t refusals = 0;
  uint64_t losses = 0;  // Calls that got EIO after a lapse.
};

// One random run under any model and write-back mode. Two programs on each of three clients read and change values
// under `flock` and byte-range locks, amid cuts, lapsed leases, and crashes of clients, the server and the origin. A
// LockLedger checks each value. No call may fail but after a lapse, and no lock may be left at the end.
LockTrialVerdict run_lock_trial(uint64_t seed, const std::function<void(World&)>& plant = {});

}  // namespace tailorfs::sim
