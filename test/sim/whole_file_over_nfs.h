#pragma once

#include "test/sim/program.h"

namespace tailorfs::sim {

// Client 0 has read "file" over NFS, and client 1 runs a program.
struct WholeFileOverNfs {
  WholeFileOverNfs() {
    put_old(world, "file", "old");
    file = user.open("file");
    REQUIRE(user.read(file) == "old");
  }

  Status write_unstable(uint64_t offset, std::string_view data) {
    return user.call(WriteArgs{file, offset, Stability::unstable, Bytes::copy_of(data)}).status;
  }
  Result<void> flush() { return world.run(client.proxy().flush()); }

  World world{session(Model::whole_file)};
  ClientMachine& client = world.client(0);
  User user{world, 0};
  Program theirs{world, 1};
  Handle file;
};

}  // namespace tailorfs::sim
