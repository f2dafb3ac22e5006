// Delayed changes that meet a server whose own disk is full.
#include "test/sim/holding.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("delayed data and names outlast a full disk at the server") {
  Holding test;
  test.maker.write(test.maker.open("work/old"), 0, "edited");
  test.maker.create("work/new", "new");
  test.world.server().disk().set_full(true);
  const auto first = test.client.begin_flush();
  test.world.run_for(10s);
  REQUIRE(test.client.proxy().status().dirty_bytes > 0);
  test.world.server().disk().set_full(false);
  std::ignore = test.world.finish(first);

  CHECK(test.flush());
  CHECK(test.world.tree().content("work/old") == "edited");
  CHECK(test.world.tree().content("work/new") == "new");
}

// After a crash the server takes any state of the file for the work of a flush that it remembers as unfinished.
TEST_CASE("a server whose disk is full lets no write overtake a flush that it cannot forget") {
  Delayed test;
  REQUIRE(test.flush());
  test.other.machine().options.write_back = WriteBack::none;
  test.other.machine().save_and_restart();
  test.world.run_for(10s);
  test.world.server().disk().set_full(true);
  const WriteArgs write{test.other.open("file"), 0, Stability::file_sync, Bytes::copy_of("two")};
  for (int round = 0; round < 2; ++round) CHECK_FALSE(test.other.call(write).ok());
  CHECK(test.world.tree().content("file") == "new");
  test.world.server().disk().set_full(false);
  CHECK(test.other.call(write).ok());
}

TEST_CASE("a server whose disk is full applies no flush that it cannot remember") {
  Delayed test;
  test.world.server().disk().set_full(true);
  for (int round = 0; round < 2; ++round) CHECK_FALSE(test.flush());
  CHECK(test.world.tree().content("file") == "old");
  test.world.server().disk().set_full(false);
  CHECK(test.flush());
  CHECK(test.world.tree().content("file") == "new");
}

TEST_CASE("a server whose disk is full lets no write overtake a truncation that it would repeat after a crash") {
  World world(session(Model::close_to_open));
  put_old(world, "file", "old");
  User cutter(world, 0);
  User writer(world, 1);
  const Handle file = cutter.open("file");
  const auto cutting = cutter.begin(SetattrArgs{file, {.size = 0}});
  world.run_until([&] { return world.tree().content("file") == ""; });
  world.server().disk().set_full(true);
  world.client(0).path().cut(Cut::replies);
  const auto writing = writer.begin(WriteArgs{file, 0, Stability::file_sync, Bytes::copy_of("new")});
  world.run_for(5s);
  world.server().crash();
  world.server().disk().set_full(false);
  world.server().start();
  world.client(0).path().restore();
  CHECK(world.finish(cutting).ok());
  CHECK(world.finish(writing).ok());
  CHECK(world.tree().content("file") == "new");
}

TEST_CASE("a truncation that a full server cannot even begin fails at once, and holds up no reader") {
  World world(session(Model::close_to_open));
  put_old(world, "file", "old");
  put_old(world, "other", "old");
  User cutter(world, 0);
  User reader(world, 1);
  const Handle file = cutter.open("file");
  world.server().disk().set_full(true);
  cutter.write(cutter.open("other"), 0, "new");
  const auto cutting = cutter.begin(SetattrArgs{file, {.size = 0}});
  world.run_for(1s);
  const auto reading = reader.begin(ReadArgs{file, 0, 3});
  world.run_for(10min);
  CHECK(cutting->has_value());
  CHECK(reading->has_value());
  world.server().disk().set_full(false);
  CHECK(world.finish(cutting).status == Status::server_fault);
  CHECK(world.tree().content("file") == "old");
}

TEST_CASE("a client that reclaims a file after a lapse that the server could not save hides no later write") {
  Delayed test;
  test.other.machine().options.write_back = WriteBack::none;
  test.other.machine().save_and_restart();
  test.world.run_for(10s);
  test.client.path().cut(Cut::silent);
  test.world.server().disk().set_full(true);
  test.other.write(test.file, 0, "theirs");
  test.world.server().crash();
  test.world.server().disk().set_full(false);
  test.world.server().start();
  test.client.path().restore();
  CHECK(test.other.stat(test.file).size == 6);
  CHECK(test.other.read(test.file) == "theirs");
  CHECK(test.flush().error().code == ESTALE);
  CHECK(test.writer.read(test.file) == "theirs");
}

}  // namespace
}  // namespace tailorfs::sim
