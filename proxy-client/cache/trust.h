#pragma once

#include "rpc/fs/types.h"

namespace tailorfs {

// On what grounds the cached state of a file may be used.
struct Trust {
  Grant grant = Grant::none;
  uint64_t generation = 0;  // Grants of another run, or from before a force-invalidate, do not count.
  Instant since;            // When the server was asked.

  static auto fields(auto& self) { return std::tie(self.grant, self.generation, self.since); }
};

}  // namespace tailorfs
