// A changed file, of which the cache has an older copy.
#include "test/sim/site.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("when a large file changes, the other clients keep the blocks that did not, with or without peers") {
  WorldOptions options = with_peers(session(any_of_all_models()));
  const bool has_peers = GENERATE(true, false);
  if (!has_peers) options.client.peers.reset();
  Site site(options, 2 * MiB);
  site.read(0);
  site.read(1);
  const ClientStatus before = site.status(1);
  uint64_t from_peers = 0;
  uint64_t from_server = 0;
  SECTION("through a client") {
    site.write(0, MiB, noise(kBlockSize, "change"));
    (has_peers ? from_peers : from_server) = kBlockSize;
  }
  SECTION("at the origin, where it grows too") {
    site.content.replace(MiB + 100, 4 * KiB, noise(4 * KiB, "change")).append("more");
    put_old(site.world, "file", site.content);
    site.world.run_for(1min);
    from_server = kBlockSize + 4;
  }
  wait_out_promise(site.world);
  for (int round = 0; round < 2; ++round) {
    site.read(1);
    CHECK(site.status(1).bytes_unchanged == 2 * MiB - kBlockSize);
    CHECK(site.status(1).bytes_from_peers - before.bytes_from_peers == from_peers);
    CHECK(site.status(1).bytes_from_server - before.bytes_from_server == from_server);
  }
}

TEST_CASE("an older copy that is of no use costs no round trip, and a damaged one no wrong byte") {
  WorldOptions options = with_peers(session(Model::close_to_open));
  options.client.peers.reset();
  Site site(options, 8 * MiB);
  const Duration cold = site.read(0);
  Duration most = cold + kRoundTrip / 2;
  SECTION("every block has changed") { site.content = noise(8 * MiB, "another"); }
  SECTION("it is damaged") {
    site.world.client(0).disk().corrupt_files();
    most = cold + cold / 2;  // Each block takes two calls.
  }
  put_old(site.world, "file", site.content);
  CHECK(site.read(0) < most);
  CHECK(site.status(0).bytes_unchanged == 0);
}

TEST_CASE("a client that writes into an outdated copy of a large file does not take the rest for current") {
  Site site(2);
  site.read(0);
  site.read(1);
  site.write(0, 0, "X");
  site.write(0, MiB, "X");
  site.write(1, 1, "Y");
  site.write(1, MiB + 1, "Y");
  site.read(1);
  site.read(0);
}

TEST_CASE("the old blocks past the end of a file that has shrunk leave the cache") {
  WorldOptions options = with_peers(session(Model::close_to_open));
  if (GENERATE(true, false)) options.client.peers.reset();
  Site site(options);
  site.read(0);
  site.content = noise(100, "short");
  put_old(site.world, "file", site.content);
  site.read(0);
  CHECK(site.status(0).cache_bytes < MiB);
}

}  // namespace
}  // namespace tailorfs::sim
