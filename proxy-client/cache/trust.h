#pragma once

#include "rpc/fs/types.h"

namespace tailorfs {

// Why the cached state of a file may be used without asking: what the server granted, and when.
struct Trust {
  Grant grant = Grant::none;
  // The grant counts only while this equals MetadataCache's generation, which changes at each start and whenever the
  // whole cache is distrusted.
  uint64_t generation = 0;
  Instant since;  // When the server was asked.

  static auto fields(auto& self) { return std::tie(self.grant, self.generation, self.since); }
};

}  // namespace tailorfs
