// A client whose disk is full, fails a sync or has no descriptors left.
#include <cerrno>

#include "test/sim/delayed.h"
#include "test/sim/random/conflict_copies.h"
#include "test/sim/whole_file_over_nfs.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("whole-file: a WRITE that a full disk refuses hides no later version") {
  WholeFileOverNfs test;
  test.client.disk().set_full(true);
  REQUIRE(test.write_unstable(0, "new") == Status::no_space);
  test.client.disk().set_full(false);
  test.theirs.write_file("file", "theirs");
  CHECK(test.user.read("file") == "theirs");
  CHECK(test.flush());
  test.user.write(test.file, 0, "T");
  CHECK(test.world.tree().content("file") == "Theirs");
}

TEST_CASE("whole-file: a WRITE that a full disk refuses during a store neither hides nor undoes a later version") {
  WholeFileOverNfs test;
  REQUIRE(test.write_unstable(0, "new") == Status::ok);
  const auto committing = test.user.begin(CommitArgs{test.file});
  test.world.run_until([&] { return test.world.tree().content("file") == "new"; });
  test.client.disk().set_full(true);
  REQUIRE(test.write_unstable(MiB, "more") == Status::no_space);
  test.client.disk().set_full(false);
  CHECK(test.world.finish(committing).ok());
  if (GENERATE(false, true)) CHECK(test.flush());
  test.theirs.write_file("file", "theirs");
  CHECK(test.user.read("file") == "theirs");
  test.user.commit(test.file);
  CHECK(test.flush());
  CHECK(test.world.tree().content("file") == "theirs");
}

TEST_CASE("whole-file: a refused write stores nothing, although the store before it was answered only as a resend") {
  WholeFileOverNfs test;
  Program ours(test.world, 0);
  const int fd = ours.open("file", O_RDWR);
  const int first = ours.replace("file", "ours");
  const auto closing = test.world.begin(ours.front().close(first));
  test.world.run_until([&] { return test.world.tree().content("file") == "ours"; });
  test.client.path().cut(Cut::reset);
  test.client.path().restore();
  REQUIRE(test.world.finish(closing) == 0);
  test.client.disk().set_full(true);
  REQUIRE(ours.run(ours.front().write(fd, "more", MiB)) == -ENOSPC);
  test.theirs.write_file("file", "theirs");
  CHECK(ours.close(fd) == 0);
  CHECK(test.world.tree().content("file") == "theirs");
}

TEST_CASE("whole-file: a program whose only change was refused by a full disk stores nothing") {
  WholeFileOverNfs test;
  Program ours(test.world, 0);
  const int fd = ours.open("file", O_RDWR);
  test.client.disk().set_full(true);
  SECTION("a write") { REQUIRE(ours.run(ours.front().write(fd, "new", 0)) == -ENOSPC); }
  SECTION("a truncation") { REQUIRE(ours.run(ours.front().truncate(fd, 1)) == -ENOSPC); }
  test.theirs.write_file("file", "theirs");
  CHECK(ours.close(fd) == 0);
  CHECK(test.world.tree().content("file") == "theirs");
}

TEST_CASE("whole-file: a COMMIT fails while its writes are neither stored nor sealed") {
  WholeFileOverNfs test;
  REQUIRE(test.write_unstable(0, pattern(100 * KiB)) == Status::ok);
  test.client.disk().set_full(true);
  test.world.tree().set_full(true);
  test.world.run_for(test.client.options.flush_after + 5s);
  CHECK_FALSE(test.user.call(CommitArgs{test.file}).ok());
}

TEST_CASE("whole-file: a sync makes its file durable although another file's sync has taken the disk's error") {
  World world(session(Model::whole_file));
  Program program(world, 0);
  const std::string content = pattern(100 * KiB);
  const int fd = program.replace("file", content);
  const int other = program.replace("other", "other");
  world.client(0).disk().fail_next_file_sync();
  REQUIRE(program.sync(other) == -EIO);
  REQUIRE(program.sync(fd) == 0);
  program.crash(Crash::machine);
  CHECK(world.run(world.client(0).proxy().flush()));
  CHECK(same(world.tree().content("file").value(), content));
}

TEST_CASE("whole-file: a COMMIT does not fail for the unsaved seal of a stable WRITE that follows it") {
  for (Duration gap = 0ms; gap < 50ms; gap += 250us) {
    WholeFileOverNfs test;
    test.user.write(test.file, 0, "one");
    test.world.run_for(1min);
    const auto committing = test.user.begin(CommitArgs{test.file});
    test.world.run_for(gap);
    test.user.write(test.file, 0, "two");
    REQUIRE(test.world.finish(committing).ok());
  }
}

TEST_CASE("cached data gives way to a conflict on a full disk, but for that which the conflict's copy needs") {
  World world(writing_back());
  User user(world, 0);
  std::string content = pattern(MiB);
  put_old(world, "file", content);
  put_old(world, "cached", pattern(4 * MiB, 1));
  user.read("file");
  user.read("cached");
  user.write(user.open("file"), 0, "mine");
  if (GENERATE(false, true)) user.write(user.open("cached"), 0, "dirty too");
  world.run_for(1s);
  world.client(0).disk().fill_up();
  put_old(world, "file", "theirs");
  world.run_for(2min);
  const std::vector<std::string> copies = conflict_copies(world.client(0).disk());
  REQUIRE(copies.size() == 1);
  CHECK(same(copies[0], content.replace(0, 4, "mine")));
}

TEST_CASE("a conflict frees its part of a stopped journal for the next conflict") {
  WorldOptions options = writing_back();
  options.client.cache_size = 32 * MiB;
  Delayed test(options);
  MemoryDisk& disk = test.client.disk();
  const Handle second = test.writer.create("second");
  test.writer.write(test.file, 0, pattern(3 * MiB));
  test.writer.write(second, 0, pattern(3 * MiB, 1));
  test.client.path().cut(Cut::silent);
  REQUIRE((*disk.open_file("ballast", Disk::Open::or_create))->write(0, pattern(5 * MiB)));
  disk.fill_up();
  test.writer.begin(WriteArgs{second, 0, Stability::unstable, Bytes(pattern(64 * KiB))});  // It stops the journal.
  test.world.run_for(5ms);
  REQUIRE(disk.remove("ballast"));

  put_old(test.world, "file", "theirs");
  test.world.tree().set_full(true);  // The second waits.
  test.client.path().restore();
  REQUIRE_FALSE(test.flush());
  put_old(test.world, "second", "theirs");
  test.world.tree().set_full(false);
  test.world.run_for(1min);
  CHECK(conflict_copies(disk).size() == 2);
}

TEST_CASE("whole-file: cached data gives way to a sync on a full disk") {
  World world(session(Model::whole_file));
  put_old(world, "cached", pattern(MiB));
  Program program(world, 0);
  program.read_file("cached");
  const int fd = program.replace("file", "new");
  world.run_for(1s);
  world.client(0).disk().fill_up();
  REQUIRE(program.sync(fd) == 0);
  program.crash(Crash::machine);
  CHECK(world.run(world.client(0).proxy().flush()));
  CHECK(world.tree().content("file") == "new");
}

TEST_CASE("flush fails, and status says so, if the client cannot look for conflicts") {
  Delayed test;
  put_old(test.world, "file", "a direct writer's");
  test.client.disk().set_out_of_descriptors(true);
  REQUIRE_FALSE(test.flush());
  test.client.disk().set_out_of_descriptors(false);
  test.world.run_for(5s);
  REQUIRE(test.flush().error().code == ESTALE);
  test.client.disk().set_out_of_descriptors(true);
  CHECK_FALSE(test.flush());
  CHECK(test.client.proxy().status().flush_trouble.starts_with("cannot count the conflicts"));
}

TEST_CASE("what a client with a full disk has flushed is not sent again by its next start") {
  WorldOptions options = writing_back(Model::polling);
  options.client.cache_size = 4 * MiB;  // For several segments.
  Delayed test(options);
  const Handle other = test.writer.create("other");
  for (int round = 0; round < 6; ++round) test.writer.write(test.file, 0, pattern(64 * KiB, round));
  test.client.disk().set_full(true);
  test.writer.begin(WriteArgs{other, 0, Stability::unstable, Bytes(pattern(64 * KiB))});  // It breaks the journal.
  REQUIRE(test.flush());
  test.client.crash(Crash::process);
  test.client.disk().set_full(false);
  test.other.write(test.other.open("file"), 0, "later");
  REQUIRE(test.world.run(test.other.machine().proxy().flush()));
  test.client.crash_and_restart(Crash::process);
  CHECK(test.flush());
  CHECK(same(test.world.tree().content("file").value().substr(0, 5), "later"));
}

}  // namespace
}  // namespace tailorfs::sim
