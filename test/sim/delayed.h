#pragma once

#include "test/sim/scenario.h"

namespace tailorfs::sim {

constexpr Duration kLease = DelegationTerms().lease;

inline WorldOptions writing_back(Model model = Model::delegation) {
  WorldOptions options = session(model);
  options.client.write_back = WriteBack::data;
  options.client.flush_after = 30min;
  return options;
}

// Client 0 has had "new" acknowledged as stable, and the origin still holds "old".
struct Delayed {
  explicit Delayed(const WorldOptions& options = writing_back()) : world(options) {
    put_old(world, "file", "old");
    file = writer.open("file");
    writer.write(file, 0, "new");
    REQUIRE(world.tree().content("file") == "old");
  }

  Result<void> flush() { return world.run(client.proxy().flush()); }

  World world;
  ClientMachine& client = world.client(0);
  User writer{world, 0};
  User other{world, 1};
  Handle file;
};

}  // namespace tailorfs::sim
