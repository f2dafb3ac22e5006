#pragma once

#include "test/sim/program.h"
#include "test/sim/random/conflict_copies.h"

namespace tailorfs::sim {

using Copies = std::vector<std::string>;

struct WholeFile {
  explicit WholeFile(std::string content = "old", const WorldOptions& options = session(Model::whole_file))
      : old(std::move(content)), world(options) {
    put_old(world, "file", old);
  }

  std::string at_origin() { return world.tree().content("file").value(); }
  Copies conflicts() { return conflict_copies(client.disk()); }
  Result<void> flush() { return world.run(client.proxy().flush()); }
  uint64_t bytes_sent_by(const std::function<void()>& work) {
    const uint64_t before = client.path().bytes_up();
    work();
    return client.path().bytes_up() - before;
  }

  std::string old;
  World world;
  ClientMachine& client = world.client(0);
  Program ours{world, 0};
  Program theirs{world, 1};
};

}  // namespace tailorfs::sim
