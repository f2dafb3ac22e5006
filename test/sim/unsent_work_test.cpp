// Unsent work at the moments when it changes hands: a flush that is overtaken, a removal, a conflict.
#include <cerrno>

#include "test/sim/delayed.h"
#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("a flush of a very large file leaves each range in one of its versions, whatever is written meanwhile") {
  WorldOptions options = writing_back();
  options.path.bits_per_second = 1'000'000'000;
  Delayed test(options);
  constexpr uint64_t kLate = 66 * MiB;  // It is not in the first round.
  const std::string filler(MiB, 'a');
  for (uint64_t at = 0; at <= kLate; at += MiB) test.writer.write(test.file, at, filler, Stability::unstable);
  const auto flushing = test.client.begin_flush();
  test.world.run_for(1ms);
  // So much follows that the second round does not take everything either.
  for (uint64_t at = kLate + MiB; at < 2 * kLate + MiB; at += MiB)
    test.writer.begin(WriteArgs{test.file, at, Stability::unstable, Bytes(filler)});
  test.writer.write(test.file, kLate, "b", Stability::unstable);
  REQUIRE_FALSE(flushing->has_value());

  REQUIRE(test.world.finish(flushing));
  const ReadReply late = test.world.tree().apply(kOwner, ReadArgs{*test.world.tree().find("file"), kLate, 1});
  CHECK((late.data.view() == "a" || late.data.view() == "b"));
}

TEST_CASE("a power cut during the removal of a file with delayed data leaves no conflict") {
  WorldOptions options = writing_back();
  options.seed = GENERATE(range(1, 10));
  CAPTURE(options.seed);
  Delayed test(options);
  test.writer.begin(RemoveArgs{test.writer.root(), "file"});
  test.world.run_until([&] { return !test.world.tree().find("file"); });
  test.client.crash_and_restart(Crash::machine);
  CHECK(test.flush());
}

TEST_CASE("a writer that goes on after a conflict is refused, however slow it is, until it opens the file again") {
  Delayed test;
  test.world.tree().put("file", "theirs");
  REQUIRE(test.flush().error().code == ESTALE);
  for (const Duration pause : {0s, 1s, 100s, 100s}) {
    test.world.run_for(pause);
    CHECK(test.writer.call(WriteArgs{test.file, 0, Stability::file_sync, Bytes("MORE")}).status == Status::io);
  }
  CHECK(test.world.tree().content("file") == "theirs");

  test.writer.write(test.writer.open("file"), 0, "T");
  CHECK(test.other.read("file") == "Theirs");
}

TEST_CASE("each open from before a conflict hears of it, even one that writes nothing more") {
  Delayed test;
  Program program(test.world, 0);
  const int reading = program.open("file", O_RDONLY);
  const std::array<int, 2> writing{program.open("file", O_WRONLY), program.open("file", O_RDWR)};
  test.world.tree().put("file", "theirs");
  REQUIRE(test.flush().error().code == ESTALE);
  const int later = program.open("file", O_WRONLY);
  for (const int fd : writing) CHECK(program.close(fd) == -EIO);
  CHECK(program.close(reading) == 0);
  CHECK(program.close(later) == 0);
}

TEST_CASE("whole-file: a file whose store was refused does not replace another unnoticed") {
  World world(session(Model::whole_file));
  put_old(world, "file", "whole");
  Program program(world, 0);
  const int fd = program.replace("next", "new");
  world.tree().set_full(true);
  REQUIRE(program.close(fd) == -ENOSPC);
  world.tree().set_full(false);
  SECTION("the rename fails") {
    CHECK(program.run(program.front().rename("next", "file")) == -EIO);
    CHECK(world.tree().content("file") == "whole");
  }
  SECTION("unless the file has been written again") {
    program.write_file("next", "newer");
    CHECK(program.run(program.front().rename("next", "file")) == 0);
    CHECK(world.tree().content("file") == "newer");
  }
}

TEST_CASE("on a full disk, a file that has been flushed takes writes although the origin refuses another") {
  Delayed test;
  const Handle stuck = test.writer.create("stuck");
  test.writer.write(stuck, 0, pattern(100 * KiB));
  test.world.tree().set_full(true);  // It still takes writes that need no room.
  test.client.disk().set_full(true);
  test.writer.begin(WriteArgs{stuck, 0, Stability::unstable, Bytes(pattern(64 * KiB))});
  test.world.run_for(5s);
  REQUIRE(test.world.tree().content("file") == "new");

  const auto writing = test.writer.begin(WriteArgs{test.file, 0, Stability::file_sync, Bytes("NEW")});
  test.world.run_for(1min);
  REQUIRE(writing->has_value());
  test.client.crash_and_restart(Crash::machine);
  test.world.run_for(1min);
  CHECK(test.world.tree().content("file") == "NEW");
  CHECK(test.client.proxy().status().conflicts == 0);
}

TEST_CASE("a stat amid the writes of the version that lost does not let the rest of them in") {
  Delayed test;
  test.world.tree().put("file", "theirs");
  REQUIRE(test.flush().error().code == ESTALE);
  const auto write = [&] { return test.writer.call(WriteArgs{test.file, 0, Stability::file_sync, Bytes("MORE")}); };
  CHECK(write().status == Status::io);
  test.writer.open("file");
  for (int writes = 0; writes < 20; ++writes) {
    CHECK(write().status == Status::io);
    test.world.run_for(50ms);
  }
  CHECK(test.world.tree().content("file") == "theirs");
}

TEST_CASE("a write that began before a fence was lifted is refused, however long it waits for the link") {
  Delayed test;
  test.world.tree().put("file", "theirs");
  REQUIRE(test.flush().error().code == ESTALE);
  const WriteArgs write{test.file, 0, Stability::file_sync, Bytes("MORE")};
  REQUIRE(test.writer.call(write).status == Status::io);
  test.client.path().cut(Cut::silent);
  test.world.run_for(1min);
  const auto late = test.writer.begin(write);
  test.world.run_for(10min);
  test.client.path().restore();
  CHECK(test.world.finish(late).status == Status::io);
  CHECK(test.world.tree().content("file") == "theirs");
}

TEST_CASE("a file whose content has lost does not replace another, although its close has failed already") {
  WorldOptions options = writing_back();
  options.client.write_back = GENERATE(WriteBack::data, WriteBack::all);
  Delayed test(options);
  put_old(test.world, "good", "whole");
  Program program(test.world, 0);
  const int fd = program.open("file", O_WRONLY);
  test.world.tree().put("file", "theirs");
  REQUIRE(test.flush().error().code == ESTALE);
  REQUIRE(program.close(fd) == -EIO);
  CHECK(program.run(program.front().rename("file", "good")) == -EIO);
  CHECK(test.other.read("good") == "whole");
}

TEST_CASE("a failure that a writer has heard of is no concern of a later open") {
  World world(session(Model::close_to_open, 1));
  Program program(world, 0);
  const int first = program.replace("file", "");
  world.tree().set_full(true);
  const std::string data(MiB, 'a');
  while (program.run(program.front().write(first, data, std::nullopt)) > 0) world.run_for(5ms);
  world.run_for(10s);
  world.tree().set_full(false);
  program.write_file("file", "second");
  CHECK(program.close(first) == -ENOSPC);
  CHECK(world.tree().content("file") == "second");
}

}  // namespace
}  // namespace tailorfs::sim
