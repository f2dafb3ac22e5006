// Write-back when two things go wrong together.
#include <cerrno>

#include "test/sim/holding.h"

namespace tailorfs::sim {
namespace {

template <class T>
bool ends_soon(World& world, const Pending<T>& pending) {
  world.run_for(10min);
  return pending->has_value();
}

TEST_CASE("a flush that a full origin has refused does not overwrite a direct writer later") {
  Delayed test;
  const bool has_sent_some = GENERATE(false, true);
  CAPTURE(has_sent_some);
  if (has_sent_some) {
    put_old(test.world, "file2", pattern(512 * KiB));
    test.file = test.writer.open("file2");
    test.writer.write(test.file, 0, pattern(600 * KiB, 1));
  } else {
    test.writer.write(test.file, 3, ", and longer");
  }
  const std::string name = has_sent_some ? "file2" : "file";
  test.world.tree().set_full(true);
  REQUIRE(test.flush().error().code == ENOSPC);
  test.world.run_for(1min);
  if (has_sent_some) {
    test.world.run(test.world.server().proxy().save());
    test.world.server().crash(Crash::process);
  }
  test.world.tree().put(name, "a direct writer's own version");
  test.world.tree().set_full(false);
  if (has_sent_some) test.world.server().start();
  CHECK_FALSE(test.flush());
  CHECK(same(test.world.tree().content(name).value(), "a direct writer's own version"));
}

TEST_CASE("a flush that a direct writer has overtaken halfway stays refused after a restart of the server") {
  WorldOptions options = writing_back();
  options.path.bits_per_second = 10'000'000;
  Delayed test(options);
  test.writer.write(test.file, 0, pattern(2 * MiB));
  const auto flushing = test.client.begin_flush();
  test.world.run_until([&] { return test.world.tree().content("file") != "old"; });
  test.world.run_for(5ms);
  test.client.disk().set_full(true);
  test.world.tree().put("file", "theirs");
  REQUIRE(test.world.finish(flushing).error().code == ENOSPC);
  test.world.server().save_and_restart();
  CHECK_FALSE(test.flush());
  CHECK(same(test.world.tree().content("file").value(), "theirs"));
}

TEST_CASE("no batch of a flush lands after one that has lost to a direct truncation") {
  WorldOptions options = delaying_names();
  options.path.bits_per_second = 10'000'000;
  Holding test(options);
  test.maker.write(test.maker.create("work/log"), 0, pattern(2 * MiB));
  const auto flushing = test.client.begin_flush();
  test.world.run_until([&] { return test.world.tree().content("work/log").value_or("").size() >= 256 * KiB; });
  test.world.run_for(30ms);
  test.world.tree().put("work/log", "");
  REQUIRE_FALSE(test.world.finish(flushing));
  CHECK(same(test.world.tree().content("work/log").value(), ""));
}

TEST_CASE("no batch of a flush lands after one that has lost to a restored backup") {
  Delayed test;
  OriginTree& tree = test.world.tree();
  const std::string backup = pattern(MiB, 1);
  put_old(test.world, "large", backup);
  const Handle file = test.writer.open("large");
  const WallTime mtime = test.writer.stat(file).mtime;
  test.writer.write(file, 0, pattern(MiB + 100, 2));
  tree.set_full(true);
  REQUIRE_FALSE(test.flush());
  tree.put("large", backup);
  REQUIRE(tree.apply(kOwner, SetattrArgs{*tree.find("large"), {.mtime = {NewTime::How::given, mtime}}}).ok());
  tree.set_full(false);
  REQUIRE_FALSE(test.flush());
  CHECK(same(tree.content("large").value(), backup));
}

TEST_CASE("a delayed removal after a refused flush does not take a direct writer's version along") {
  Holding test;
  test.maker.write(test.maker.open("work/old"), 0, "longer than old");
  test.world.tree().set_full(true);
  REQUIRE(test.flush().error().code == ENOSPC);
  test.maker.remove("work/old");
  REQUIRE(test.client.proxy().status().dirty_names == 1);
  test.world.tree().put("work/old", "theirs");
  CHECK_FALSE(test.flush());
  CHECK(test.world.tree().content("work/old") == "theirs");
}

TEST_CASE("a rename that goes through ends although a delayed save in its folder has lost its file") {
  Holding test;
  test.maker.create("work/other");
  REQUIRE(test.flush());
  test.maker.create("work/next", "new");
  test.maker.rename("work/next", "work/old");
  test.world.tree().set_full(true);
  test.world.run_for(6s);
  test.maker.set(test.maker.open("work/other"), {.mode = 0600});  // The client asks for the free space again.
  test.world.run_for(1s);
  const auto renaming = test.maker.begin(RenameArgs{test.work, "other", test.work, "moved"});
  test.world.run_for(10s);
  test.world.tree().set_full(false);
  CHECK(ends_soon(test.world, renaming));
  CHECK(ends_soon(test.world, test.other.begin(LookupArgs{test.work, "old"})));
  CHECK(ends_soon(test.world, test.client.begin_flush()));
}

TEST_CASE("a removal that goes through ends although a direct writer has removed the source of a delayed save") {
  Holding test;
  test.maker.create("work/next");
  const Handle other = test.maker.create("work/other");
  REQUIRE(test.flush());
  test.other.stat(other);
  test.maker.open("work/other");
  test.other.stat(other);  // With a second reader, its removal goes through.
  test.maker.write(test.maker.open("work/next"), 0, "new");
  test.maker.rename("work/next", "work/old");
  REQUIRE(test.client.proxy().status().dirty_names == 1);
  REQUIRE(test.world.tree().apply(kOwner, RemoveArgs{*test.world.tree().find("work"), "next"}).ok());
  CHECK(ends_soon(test.world, test.maker.begin(RemoveArgs{test.work, "other"})));
}

TEST_CASE("a file whose conflict cannot be saved is not read as a mix of both versions") {
  World world(writing_back());
  put_old(world, "file", "0123456789");
  User user(world, 0);
  const Handle file = user.open("file");
  REQUIRE(user.read(file) == "0123456789");
  user.write(file, 0, "AB");
  world.client(0).disk().set_full(true);
  world.tree().put("file", "theirs");
  world.run_for(10min);
  CHECK(world.run(world.client(0).proxy().flush()).error().message.starts_with("cannot keep the conflicting file"));
  const Instant start = world.runtime().now();
  for (int stats = 0; stats < 3; ++stats) user.stat(file);
  CHECK(user.call(ReadArgs{file, 0, 100}).status == Status::io);
  CHECK(world.runtime().now() - start < 1s);  // No call waits out the pause between two tries.
  world.client(0).disk().set_full(false);
  CHECK(user.read(file) == "theirs");
}

TEST_CASE("a file that outlives its delayed removal under another name keeps its delayed content") {
  Holding test;
  test.maker.write(test.maker.open("work/old"), 0, "new");
  test.maker.remove("work/old");
  REQUIRE(test.client.proxy().status().dirty_names == 1);
  OriginTree& tree = test.world.tree();
  SECTION("a link") { REQUIRE(tree.apply(kOwner, LinkArgs{*tree.find("work/old"), *tree.find("work"), "kept"}).ok()); }
  SECTION("a rename") {
    REQUIRE(tree.apply(kOwner, RenameArgs{*tree.find("work"), "old", *tree.find("work"), "kept"}).ok());
  }
  CHECK(test.flush());
  CHECK(tree.content("work/kept") == "new");
}

TEST_CASE("a rename that was given up while the journal was stopped is not made after a restart") {
  WorldOptions options = delaying_names();
  options.client.cache_size = 4 * MiB;  // For several segments.
  Holding test(options);
  const Handle draft = test.maker.create("work/draft");
  const Handle log = test.maker.create("work/log");
  REQUIRE(test.flush());
  test.maker.write(draft, 0, "new");
  for (int round = 0; round < 5; ++round) test.maker.write(log, 0, pattern(64 * KiB, round));
  test.maker.rename("work/draft", "work/old");
  REQUIRE(test.client.proxy().status().dirty_names == 1);
  OriginTree& tree = test.world.tree();
  REQUIRE(tree.apply(kRoot, SetattrArgs{*tree.find("work/draft"), {.uid = 7, .gid = 7}}).ok());
  tree.set_full(true);
  test.client.disk().set_full(true);
  test.maker.begin(WriteArgs{log, 0, Stability::unstable, Bytes(pattern(64 * KiB))});  // It stops the journal.
  test.world.run_for(5ms);
  test.client.disk().set_full(false);
  const bool dies_while_emptying = GENERATE(false, true);
  CAPTURE(dies_while_emptying);
  if (dies_while_emptying) {
    const auto segments = [&] { return test.client.disk().list("journal")->size(); };
    const size_t before = segments();
    tree.set_full(false);
    test.world.run_until([&] { return segments() < before; });
    test.client.crash(Crash::process);
  } else {
    test.world.run_for(1min);
  }
  REQUIRE(test.conflicts().contains("work/old"));
  REQUIRE(tree.content("work/old") == "old");
  if (dies_while_emptying) {
    test.client.start();
  } else {
    test.client.save_and_restart();
  }
  test.world.run_for(1min);
  CHECK(tree.content("work/old").value() == "old");
}

}  // namespace
}  // namespace tailorfs::sim
