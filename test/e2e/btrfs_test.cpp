// A file system that copies on write can refuse any write when it is full, even one that changes bytes in place.
#include <filesystem>

#include "test/e2e/delaying.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("a server and a client recover by themselves each time that their btrfs disk has been full") {
  const std::string folder = scratch_folder("btrfs");
  shell(folder, "truncate -s 32M image; mkfs.btrfs -q --mixed image; mkdir disk; mount -o loop image disk");
  Session session({.consistency = "delegation"});
  REQUIRE(session.server().stop() == 0);
  const Settings on_btrfs{{"server.state_dir", folder + "/disk/state"},
                          {"server.listen", fmt::format("{}:{}", kLoopback, unused_port())}};
  ForegroundProxy server(ForegroundProxy::Role::server, session.server().invocation().with(on_btrfs));
  const Mount& mount = session.add_mount(
      {{"client.server", on_btrfs.at("server.listen")}, {"client.cache_dir", folder + "/disk/cache"}});

  for (int round = 0; round < 5; ++round) {
    CAPTURE(round);
    // Each new folder is a commit. They go on while the last bytes are taken.
    shell(folder, fmt::format(R"(
      while [ ! -e stop ]; do mkdir {}/{}.$((++count)) || true; done &
      for size in 64k 4k 4k 4k 4k 4k; do dd if=/dev/zero bs=$size >>disk/ballast || true; done
      touch stop; rm disk/ballast; sync -f disk; wait; rm stop)",
                              mount.path(), round));
    const Outcome made = run({"mkdir", mount / fmt::format("after{}", round)});
    REQUIRE(made.errors == "");
  }
  CHECK(server.process().errors().find("MDB_PANIC") == std::string::npos);
  server.crash_and_restart();
  CHECK(server.process().errors().find("damaged") == std::string::npos);
  CHECK(run({"mkdir", mount / "last"}).errors == "");
}

}  // namespace
}  // namespace tailorfs::lab
