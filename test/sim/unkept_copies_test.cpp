// Whole copies whose store has failed, and that the client's disk keeps from becoming a conflict.
#include <cerrno>

#include "test/sim/random/conflict_copies.h"
#include "test/sim/whole_file_over_nfs.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("whole-file: nothing opens or stores a copy that a full disk keeps from becoming a conflict") {
  WholeFileOverNfs test;
  Program ours(test.world, 0);
  const int fd = ours.replace("file", "ours");
  const bool is_synced = GENERATE(true, false);
  CAPTURE(is_synced);
  if (is_synced) REQUIRE(ours.sync(fd) == 0);
  test.world.run(test.client.proxy().save());
  ours.crash(Crash::process, [&] {
    test.theirs.write_file("file", "theirs");
    test.client.disk().set_full(true);
  });

  SECTION("an open") { CHECK(ours.try_open("file", O_RDWR) == -ENOSPC); }
  SECTION("a WRITE") { CHECK(test.write_unstable(0, "O") == Status::no_space); }
  SECTION("a new size") { CHECK(test.user.call(SetattrArgs{test.file, {.size = 6}}).status == Status::no_space); }
  SECTION("a truncating CREATE") {
    CreateArgs create{test.user.root(), "file", FileType::regular, {.size = 0}};
    create.mode = CreateMode::unchecked;
    test.world.run_for(5s);
    CHECK(test.user.call(create).status == Status::no_space);
  }
  SECTION("a new time") {
    CHECK(test.user.call(SetattrArgs{test.file, {.mtime = {NewTime::How::server_time}}}).status == Status::no_space);
  }
  SECTION("a truncation without the permission, whenever it comes") {
    User stranger(test.world, 0, Credential{.uid = 2000, .gid = 2000});
    for (int tries = 0; tries < 1000; ++tries) {
      const auto settling = test.user.begin(CommitArgs{test.file});
      test.world.run_for(test.world.runtime().up_to(3ms));
      REQUIRE_FALSE(stranger.call(SetattrArgs{test.file, {.size = 0}}).ok());
      std::ignore = test.world.finish(settling);
    }
  }
  test.client.disk().set_full(false);
  CHECK(ours.read_file("file") == "theirs");
  CHECK(test.flush().error().code == ESTALE);
  CHECK(conflict_copies(test.client.disk()) == std::vector<std::string>{"ours"});
}

TEST_CASE("whole-file: a refused store that cannot become a conflict is tried again, and gives way to other writers") {
  WholeFileOverNfs test;
  Program ours(test.world, 0);
  const int fd = ours.replace("file", "ours, and longer");
  REQUIRE(ours.sync(fd) == 0);
  test.client.disk().set_full(true);
  test.world.tree().set_full(true);
  REQUIRE(ours.close(fd) == -ENOSPC);
  test.world.tree().set_full(false);
  SECTION("another writer comes first") {
    test.theirs.write_file("file", "theirs");
    test.world.run_for(1min);
    CHECK(ours.try_open("file", O_RDONLY) == -ENOSPC);
    CHECK(test.world.tree().content("file") == "theirs");
  }
  SECTION("none does") {
    test.world.run_for(1min);
    CHECK(test.world.tree().content("file") == "ours, and longer");
    CHECK(test.flush());
  }
}

// One open's close is about to be refused by a full origin, and another open has written since.
struct RefusedClose {
  explicit RefusedClose(uint64_t seed) : world(options(seed)) {
    put_old(world, "file", "old");
    const int first = ours.replace("file", "first, and longer");
    second = ours.open("file", O_RDWR);
    world.tree().set_full(true);
    closing = ours.begin(ours.front().close(first));
    world.run_for(10ms);
    ours.write(second, 0, "LATER");
  }
  static WorldOptions options(uint64_t seed) {
    WorldOptions options = session(Model::whole_file);
    options.seed = seed;
    return options;
  }

  World world;
  ClientMachine& client = world.client(0);
  Program ours{world, 0};
  Program theirs{world, 1};
  int second = -1;
  Pending<CallResult> closing;
};

TEST_CASE("whole-file: an fsync that crosses a failed try to keep a conflict succeeds only if its data is durable") {
  uint64_t seed = 0;
  int synced = 0;
  for (Duration gap = 20ms; gap < 70ms; gap += 50us) {
    RefusedClose test(++seed);
    test.client.disk().set_out_of_descriptors(true);
    test.world.run_for(gap);
    if (test.ours.sync(test.second) != 0) continue;
    ++synced;
    test.world.finish(test.closing);
    test.ours.crash(Crash::process, [&] {
      test.client.disk().set_out_of_descriptors(false);
      test.world.tree().set_full(false);
    });
    test.world.run_for(10s);
    std::vector<std::string> kept = conflict_copies(test.client.disk());
    kept.push_back(test.world.tree().content("file").value());
    CAPTURE(seed, kept);
    REQUIRE(std::ranges::count(kept, "LATER, and longer") > 0);
  }
  CHECK(synced > 0);
}

TEST_CASE("whole-file: a close that crosses a failed try to keep a conflict leaves no copy that is never stored") {
  RefusedClose test(1);
  test.client.disk().set_out_of_descriptors(true);
  REQUIRE(test.world.finish(test.closing) == -ENOSPC);
  test.client.disk().set_out_of_descriptors(false);
  test.client.disk().fail_next_file_sync();
  test.world.run_until([&] { return !test.client.disk().list("conflicts")->empty(); });
  test.world.tree().set_full(false);
  const CallResult closed = test.ours.close(test.second);
  test.world.run_for(1min);
  test.theirs.write_file("file", "theirs");
  test.world.run_for(1min);
  const Result<void> flushed = test.world.run(test.client.proxy().flush());
  CAPTURE(closed, flushed.error().message, conflict_copies(test.client.disk()));
  CHECK(flushed.error().code != EBUSY);
  CHECK(test.ours.read_file("file") == "theirs");
  REQUIRE(test.ours.close(test.ours.open("file", O_RDWR)) == 0);
  CHECK(test.world.tree().content("file").value() == "theirs");
}

}  // namespace
}  // namespace tailorfs::sim
