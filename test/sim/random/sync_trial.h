#pragma once

#include "test/sim/world/world.h"

namespace tailorfs::sim {

struct SyncVerdict {
  std::optional<std::string> violation;
  uint64_t steps = 0;
  uint64_t steps_taken_back = 0;  // By power cuts.
  uint64_t synced_checked = 0;    // Files and folders that were looked for after the client's disk was wiped.
  uint64_t looks_checked = 0;     // Of the other client.
};

// One random run under `until-sync`. A program changes a tree through the open-file logic of FUSE and the library, and
// syncs now and then, while another client reads there amid cuts and crashes of the server and the origin.
//
// - The reader must see what the program has done, unless the program is changing that just then.
// - The program's machine loses power several times. After each, the tree must be as it was after one of the steps.
// - At the last time it also loses its disk. The origin must then have all that was synced and not changed since.
SyncVerdict run_sync_trial(uint64_t seed, const std::function<void(World&)>& plant = {});

}  // namespace tailorfs::sim
