#pragma once

#include "test/sim/world/world.h"

namespace tailorfs::sim {

// The most that any client was seen to report.
struct PeerTally {
  uint64_t bytes_from_peers = 0;
  uint64_t bytes_unchanged = 0;
  uint64_t rejected_blocks = 0;
};

// For the start of any random run. It restarts the clients, most of them with peers. For a while, one after another
// then turns into a bad peer: dead, silent, slow, garbling, with an empty cache or with a damaged one. The run's own
// faults add peers that crash, and outdated ones that are cut off from the server. `tally` must outlive the world.
void add_faulty_peers(World& world, PeerTally* tally);

}  // namespace tailorfs::sim
