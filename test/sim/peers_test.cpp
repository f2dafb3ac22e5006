// Clients that supply each other with blocks.
#include "test/sim/site.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("a second client reads a file from the first") {
  Site site(with_peers(session(any_of_all_models())), 16 * MiB);
  const Duration first = site.read(0);
  const Duration second = site.read(1);
  CHECK(site.status(0).bytes_from_server == 16 * MiB);
  CHECK(site.status(0).peers->bytes_served == 16 * MiB);
  CHECK(site.status(1).bytes_from_peers == 16 * MiB);
  CHECK(site.status(1).bytes_from_server == 0);
  CHECK(site.wan_bytes(1) < 16 * MiB / 100);
  CHECK(second < first / 4);
}

TEST_CASE("peers cost the first reader no round trip, and the second none beyond the first's") {
  const size_t size = GENERATE(100, 64 * KiB + 1, kFileSize);
  WorldOptions options = with_peers(session(Model::close_to_open));
  Site site(options, size);
  options.client.peers.reset();
  const Duration alone = Site(options, size).read(0);
  CHECK(site.read(0) < alone + kRoundTrip / 2);
  CHECK(site.read(1) < alone + kRoundTrip / 2);
  CHECK(site.status(1).bytes_from_peers == size);
}

TEST_CASE("a client without peers neither serves nor asks the others") {
  Site site(3);
  site.world.client(0).options.peers.reset();
  site.world.client(0).crash_and_restart();
  site.read(0);
  site.read(1);
  CHECK(site.status(1).bytes_from_server == kFileSize);
  site.world.run(site.world.client(0).proxy().invalidate(""));
  site.read(0);
  CHECK(site.status(0).bytes_from_server == 2 * kFileSize);
}

TEST_CASE("clients that start together bring each block across the WAN once", "[large]") {
  WorldOptions options = with_peers(session(any_of_all_models(), 8));
  options.path.bits_per_second = GENERATE(1'000'000, 100'000'000);
  options.path.jitter = 5ms;
  // Where the wait is long, each follower fetches a block to learn that its own link is no faster.
  const uint64_t trials = options.path.bits_per_second == 1'000'000 ? 7 * kBlockSize : 0;
  CHECK(Site(options, 2 * MiB).read_together() <= 2 * MiB + trials);
}

TEST_CASE("clients that start together end about as soon as one alone", "[large]") {
  WorldOptions options = with_peers(session(Model::close_to_open, 4));
  options.path.jitter = 5ms;
  const Duration alone = Site(options, 24 * MiB).read(0);
  Site site(options, 24 * MiB);
  const Instant start = site.world.runtime().now();
  CHECK(site.read_together(GENERATE(0ms, 50ms, 300ms)) == 24 * MiB);
  CHECK(to_seconds(site.world.runtime().now() - start) < 1.25 * to_seconds(alone));
}

TEST_CASE("a client on a fast link does not wait for one on a slow link") {
  Site site(2);
  const Duration alone = Site(2).read(1);
  site.world.client(0).path().shape.bits_per_second = 800'000;
  site.begin_read(0, User(site.world, 0).open("file"));
  site.world.run_for(GENERATE(100ms, 3000ms));
  CHECK(to_seconds(site.read(1)) < to_seconds(alone + 1500ms));
  CHECK(site.status(1).peers->avoided.size() == 1);
}

TEST_CASE("what was read ahead in the hope of a near copy neither holds up a read nor crosses the WAN unread") {
  WorldOptions options = with_peers(session(Model::close_to_open));
  const bool has_peers = GENERATE(true, false);
  if (!has_peers) options.client.peers.reset();
  Site site(options, 36 * MiB);
  if (has_peers) {
    for (uint64_t at = 14 * MiB; at > 0; at -= MiB) site.read_part(0, at - MiB, MiB);
  } else {
    site.read(1);
    put_old(site.world, "file", site.content.replace(14 * MiB, 22 * MiB, noise(22 * MiB, "another")));
  }
  site.world.client(1).path().shape.bits_per_second = 10'000'000;
  const uint64_t before = site.status(1).bytes_from_server;
  User reader(site.world, 1);
  const Handle file = reader.open("file");
  for (uint64_t at = 0; at < 8 * MiB; at += MiB) {
    REQUIRE(reader.call(ReadArgs{file, at, MiB}).ok());
    if (at == MiB) site.world.run_for(1s);
  }
  site.world.run_for(1s);
  CHECK(to_seconds(site.read_part(1, 32 * MiB, 4 * KiB)) < 2);
  site.world.run_for(30s);
  CHECK(site.status(1).bytes_from_server - before < 8 * MiB);
  site.read(1);
}

TEST_CASE("a read does not queue behind what is read ahead from a peer") {
  Site site(with_peers(session(Model::close_to_open)), 28 * MiB);
  site.read(0);
  site.world.path(1, 0).shape.bits_per_second = 100'000'000;
  for (uint64_t at = 0; at < 6 * MiB; at += MiB) site.read_part(1, at, MiB);
  site.world.run_for(2 * kRoundTrip);
  CHECK(to_seconds(site.read_part(1, 24 * MiB, 4 * KiB)) < 0.4);
}

TEST_CASE("clients that start together share what the holders of an earlier run have evicted") {
  Site site(with_peers(session(Model::close_to_open, 8)), 2 * MiB);
  site.read_together();
  for (size_t client = 0; client < 8; ++client) site.world.run(site.world.client(client).proxy().invalidate(""));
  CHECK(site.read_together() <= 2 * site.content.size());
}

TEST_CASE("the validity map is built anew after a restart of the server") {
  Site site(3);
  site.read(0);
  site.world.server().crash_and_restart();
  site.read(1);
  site.read(2);
  CHECK(site.status(2).bytes_from_peers == kFileSize);
}

TEST_CASE("clients that come and go do not push one that stays out of the validity map") {
  Site site(with_peers(session(Model::close_to_open, 8)), 100 * KiB);
  for (size_t client = 0; client < 8; ++client) {
    site.read(client);
    CHECK(site.status(client).bytes_from_server == (client == 0 ? 100 * KiB : 0));
    if (client > 0) site.world.client(client == 1 ? 0 : client).crash(Crash::process);
    site.world.run_for(1s);
  }
}

TEST_CASE("clients that give one address are not sent to it") {
  WorldOptions options = with_peers(session(Model::close_to_open));
  options.client.peers->advertise = Address{"client1", 0};
  Site site(options);
  const Duration first = site.read(0);
  CHECK(site.read(1) < first + kRoundTrip / 2);
  CHECK(site.world.path(1, 1).connections() == 0);
}

TEST_CASE("parts of a file come from the peers that hold them, and the rest from the server") {
  Site site(3);
  for (const size_t client : {0, 1}) {
    User user(site.world, client);
    REQUIRE(user.call(ReadArgs{user.open("file"), (1 + 2 * client) * MiB, MiB}).ok());
  }
  site.read(2);
  CHECK(site.status(0).peers->bytes_served == MiB);
  CHECK(site.status(1).peers->bytes_served == MiB);
  CHECK(site.status(2).bytes_from_server == 2 * MiB);
}

TEST_CASE("several peers supply a file side by side, and the faster one more of it") {
  WorldOptions options = with_peers(session(Model::close_to_open, 3));
  Site site(options, 16 * MiB);
  site.read(0);
  site.read(1);
  site.world.path(2, 0).shape.bits_per_second = 200'000'000;
  site.world.path(2, 1).shape.bits_per_second = 600'000'000;
  site.read(2);
  CHECK(site.world.path(2, 0).bytes_down() > 2 * MiB);
  CHECK(site.world.path(2, 1).bytes_down() > 2 * site.world.path(2, 0).bytes_down());
  CHECK(site.status(2).bytes_from_server == 0);
}

TEST_CASE("a slow peer gives way to a faster server, and not to a slower one") {
  Site site(with_peers(session(Model::close_to_open, 3)), 16 * MiB);
  site.world.client(2).path().shape.bits_per_second = 4'000'000;
  const Duration from_server = site.read(0);
  for (const size_t client : {1, 2}) {
    for (const size_t holder : {0, 1}) site.world.path(client, holder).shape.bits_per_second = 16'000'000;
  }
  CHECK(site.read(1) < from_server + 2s);
  CHECK(site.status(1).bytes_from_server > 12 * MiB);
  site.read(2);
  CHECK(site.status(2).bytes_from_peers > 10 * MiB);
}

TEST_CASE("a peer that fails costs a bounded delay, and never a wrong byte") {
  WorldOptions options = with_peers(session(Model::close_to_open));
  options.seed = 2;  // A holder that lacks the blocks costs two to four round trips, by the seed.
  Site site(options);
  const Duration from_server = site.read(0);
  ClientMachine& holder = site.world.client(0);
  Path& between = site.world.path(1, 0);
  Duration most = 3 * kRoundTrip;
  SECTION("it has stopped") { holder.crash(Crash::process); }
  SECTION("it refuses connections") { between.cut(Cut::reset); }
  SECTION("it is silent") {
    between.cut(Cut::silent);
    most += 1s;
  }
  SECTION("it trickles") {
    between.shape.bits_per_second = 100'000;
    most += 3s;
  }
  SECTION("it has evicted the file") { site.world.run(holder.proxy().invalidate("")); }
  SECTION("its disk is corrupt") { holder.disk().corrupt_files(); }
  SECTION("its copy is outdated") {
    site.content = noise(kFileSize, "another");
    put_old(site.world, "file", site.content);
  }
  CHECK(site.read(1) < from_server + most);
  CHECK(site.status(1).bytes_from_peers == 0);
  CHECK(site.status(1).bytes_from_server == kFileSize);
}

TEST_CASE("a peer that sends wrong blocks is caught, avoided, and tried again later") {
  Site site(2);
  put_old(site.world, "other", noise(100, "other"));
  site.read(0);
  User(site.world, 0).read("other");
  site.world.path(1, 0).garble_replies(true);
  site.read(1);
  CHECK(site.status(1).peers->rejected_blocks > 0);
  CHECK(site.status(1).peers->avoided == std::vector<Address>{{"client0", 7050}});

  site.world.path(1, 0).garble_replies(false);
  site.world.run_for(6s);
  const uint64_t before = site.status(1).bytes_from_peers;
  CHECK(User(site.world, 1).read("other") == noise(100, "other"));
  CHECK(site.status(1).bytes_from_peers == before + 100);
}

TEST_CASE("a peer that falls silent in the middle of a file leaves the rest to another") {
  Site site(3);
  site.read(0);
  site.read(1);
  const auto read = site.begin_read(2, User(site.world, 2).open("file"));
  site.world.run_until([&] { return site.world.path(2, 0).bytes_down() > 128 * KiB; });
  const Instant cut = site.world.runtime().now();
  site.world.path(2, 0).cut(Cut::silent);
  CHECK(same(site.world.finish(read), site.content));
  CHECK(site.world.runtime().now() - cut < 1500ms);
  CHECK(site.status(2).bytes_from_server == 0);
}

TEST_CASE("nobody waits long for a peer whose own link has stalled") {
  Site site(2);
  const Handle file = User(site.world, 0).open("file");
  site.world.client(0).path().cut(Cut::replies);
  site.begin_read(0, file);
  site.world.run_for(kRoundTrip);
  CHECK(site.read(1) < 3s);
}

TEST_CASE("a user who may not read a file gets none of it from a peer") {
  Site site(with_peers(session(any_model())));
  put_old(site.world, "secret", noise(MiB, "secret"), 0600);
  User(site.world, 0).read("secret");
  User stranger(site.world, 1, kStranger);
  CHECK(stranger.call(ReadArgs{stranger.open("secret"), 0, MiB}).status == Status::access);
  CHECK(site.status(0).peers->bytes_served == 0);
}

TEST_CASE("the server gives no digest to a user whose right to read has just ended") {
  Site site(2);
  site.read(0);
  User user(site.world, 1, kStranger);
  const Handle file = user.open("file");
  User(site.world, 0).set(file, {.mode = 0600});
  CHECK(user.call(ReadArgs{file, 0, MiB}).status == Status::access);
  CHECK(site.world.client(1).calls("SEEK") > 0);
  CHECK(site.status(0).peers->bytes_served == 0);
}

TEST_CASE("a peer serves what the origin has, and never its delayed changes") {
  WorldOptions options = with_peers(session(Model::polling));
  options.client.write_back = WriteBack::data;
  options.client.flush_after = 10min;
  Site site(options);
  site.read(0);
  User writer(site.world, 0);
  writer.write(writer.open("file"), 0, noise(100 * KiB, "delayed"));
  REQUIRE(site.status(0).dirty_bytes > 0);
  site.read(1);
  CHECK(site.status(1).bytes_from_peers == kFileSize);

  REQUIRE(site.world.run(site.world.client(0).proxy().flush()));
  site.content.replace(0, 100 * KiB, noise(100 * KiB, "delayed"));
  wait_out_promise(site.world);
  site.read(1);
  CHECK(site.status(1).bytes_from_server == 0);
}

TEST_CASE("of clients that read and then rewrite a file in turn, only the first reads from the server") {
  WorldOptions options = with_peers(session(any_of_all_models(), 3));
  options.client.write_back = GENERATE(WriteBack::none, WriteBack::data, WriteBack::all);
  Site site(options, MiB);
  for (size_t client = 0; client < 3; ++client) {
    site.read(client);
    site.write(client, 0, noise(MiB, std::to_string(client)));
    REQUIRE(site.world.run(site.world.client(client).proxy().flush()));
    CHECK(site.status(client).bytes_from_server == (client == 0 ? MiB : 0));
    site.world.run_for(2s);
  }
}

TEST_CASE("a file that was made under delayed names comes from its maker") {
  WorldOptions options = with_peers(session(Model::delegation));
  options.client.write_back = WriteBack::all;
  Site site(options, MiB);
  User maker(site.world, 0);
  maker.list("");
  maker.create("first");
  site.world.run_for(1s);
  const uint64_t calls = maker.machine().file_calls();
  maker.create("made", site.content);
  REQUIRE(maker.machine().file_calls() == calls);
  REQUIRE(site.world.run(maker.machine().proxy().flush()));
  CHECK(same(User(site.world, 1).read("made"), site.content));
  CHECK(site.status(1).bytes_from_peers == MiB);
}

TEST_CASE("a tree of small files comes from peers in no more calls than from the server", "[large]") {
  const auto third_reader = [](const WorldOptions& options) {
    Trees trees(options);
    const TreeShape shape{.levels = 1, .folders = 4};
    for (const size_t client : {1, 2}) {
      const std::string half = "top/" + std::to_string(client);
      trees.plant(half, shape);
      WarmProgress progress;
      REQUIRE(trees.world.run(trees.world.client(client).proxy().warm({kOwner, {half}}, &progress)));
    }
    return trees.scan("top");
  };
  WorldOptions options = with_peers(session(any_model(), 3));
  const Cost shared = third_reader(options);
  options.client.peers.reset();
  const Cost alone = third_reader(options);
  CHECK(shared.calls <= alone.calls + alone.calls / 10);
  CHECK(shared.bytes < alone.bytes / 4);
}

}  // namespace
}  // namespace tailorfs::sim
