// Rewrites that hide behind something else that the server has seen: a clock, a crash, a rename or a chmod.
#include "test/sim/holding.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {
namespace {

WorldOptions with_origin_clock_off_by(Duration skew) {
  WorldOptions options = session(Model::close_to_open, 1);
  options.origin.clock_skew = skew;
  return options;
}

// Our client makes link calls of its own on "file". The rival is another client.
struct Contested {
  explicit Contested(Duration skew = 0s) : world(with_origin_clock_off_by(skew)) {
    put_old(world, "file", "old");
    at_origin = world.tree().find("file").value();
    file = rival.open("file");
    REQUIRE(ours.call(WriteArgs{file}).ok());  // As a client asks for a write delegation.
  }

  Wcc::Before look() { return Wcc::Before::of(ours.call(GetattrArgs{file}).attributes.value()); }
  NewAttributes present_mtime() {
    return {
        .mtime = {NewTime::How::given, world.tree().apply(kOwner, GetattrArgs{at_origin}).attributes.value().mtime}};
  }
  void rewrite_directly(const std::string& name, const std::string& content) {
    world.run_for(1s);
    const NewAttributes old_time = present_mtime();
    world.tree().put(name, content);
    REQUIRE(world.tree().apply(kOwner, SetattrArgs{at_origin, old_time}).ok());
    world.run_for(1s);
  }
  link::ReplayArgs replay_on(const Wcc::Before& base) const {
    return {.file = file, .base = base, .extents = {{0, Bytes("AAA")}}};
  }
  // A whole flush, which leaves the times of the client's clock.
  void flush_at(WallTime time) {
    link::ReplayArgs replay = replay_on(look());
    replay.finish = link::DirtyAttributes{3, time, time};
    replay.commit = true;
    REQUIRE(ours.call(replay).ok());
  }
  bool is_taken_for_unchanged(const Wcc::Before& base) {
    return RawClient(world, world.client(0).options.server).call(replay_on(base)).ok();
  }

  World world;
  User rival{world, 0};
  RawClient ours{world, world.client(0).options.server};
  Handle at_origin;
  Handle file;
};

TEST_CASE("a rewrite is a conflict also if the file has shown a ctime from a fast clock before") {
  Contested test(-10min);
  test.flush_at(test.world.runtime().wall_time());
  const Wcc::Before base = test.look();
  const NewAttributes old_time = test.present_mtime();
  test.world.run_for(1s);
  // From here on, the file shows the origin's ctime again.
  REQUIRE(test.world.tree().apply(kOwner, SetattrArgs{test.at_origin, {.mode = 0600}}).ok());
  test.world.run_for(1s);
  test.rival.write(test.file, 0, "BBB");
  test.rival.set(test.file, old_time);
  CHECK_FALSE(test.is_taken_for_unchanged(base));
}

TEST_CASE("a rewrite is a conflict also if a delayed chmod has given the base a later ctime") {
  Holding test;
  const Handle file = test.maker.open("work/old");
  const NewAttributes old_time{.mtime = {NewTime::How::given, test.maker.stat(file).mtime}};
  test.world.tree().put("work/old", "BBB");
  REQUIRE(test.world.tree().apply(kOwner, SetattrArgs{*test.world.tree().find("work/old"), old_time}).ok());
  test.world.run_for(100ms);
  test.maker.set(file, {.mode = 0600});
  if (GENERATE(false, true)) {
    test.maker.write(file, 0, "AAA");
  } else {
    test.maker.remove("work/old");
  }
  REQUIRE(test.client.proxy().status().dirty_names > 0);
  CHECK_FALSE(test.flush());
  CHECK(test.world.tree().content("work/old") == "BBB");
}

TEST_CASE("a rewrite is a conflict also if the origin's clock has been set back") {
  Contested test;
  if (GENERATE(false, true)) test.rival.set(test.file, {.mode = 0644});  // It moves only the ctime.
  const Wcc::Before base = test.look();
  test.world.tree().step_clock(GENERATE(-3s, -3600s));
  test.rewrite_directly("file", "BBB");
  CHECK_FALSE(test.is_taken_for_unchanged(base));
}

TEST_CASE("a ctime that a crash of the origin takes back makes no conflict") {
  Contested test;
  const Wcc::Before first = test.look();
  test.rival.rename("file", "moved");
  test.rival.rename("moved", "file");
  const Wcc::Before last = test.look();
  test.world.origin().crash();
  test.world.origin().start();
  REQUIRE(test.look().ctime < last.ctime);
  CHECK(test.is_taken_for_unchanged(GENERATE(false, true) ? first : last));
}

TEST_CASE("a client's own write does not excuse another's rewrite before it") {
  Contested test;
  const Wcc::Before base = test.look();
  const NewAttributes old_time = test.present_mtime();
  test.rewrite_directly("file", "BBB");
  REQUIRE(test.ours.call(WriteArgs{test.file, 2, Stability::file_sync, Bytes("a")}).ok());
  REQUIRE(test.ours.call(SetattrArgs{test.file, old_time}).ok());
  CHECK_FALSE(test.is_taken_for_unchanged(base));
}

TEST_CASE("a flush that a crash of the server has left open excuses no later rewrite") {
  Contested test;
  REQUIRE(test.ours.call(test.replay_on(test.look())).ok());
  test.world.server().crash_and_restart();
  test.world.run_for(1s);
  const Wcc::Before base = Wcc::Before::of(test.rival.stat(test.file));
  test.rewrite_directly("file", "BBB");
  CHECK_FALSE(test.is_taken_for_unchanged(base));
}

TEST_CASE("the end of a flush that a crash of the server has lost makes no conflict") {
  Contested test;
  test.flush_at(test.world.runtime().wall_time() - 1s);
  const Wcc::Before base = test.look();
  test.world.server().crash_and_restart();
  test.world.run_for(1s);
  CHECK(test.is_taken_for_unchanged(base));
}

TEST_CASE("a delayed removal that finds its name gone excuses no rewrite after the rename") {
  Contested test;
  const Wcc::Before base = test.look();
  const link::NamesArgs removal{{{.kind = link::NameChange::Kind::remove,
                                  .request = {{1, 2}},
                                  .credential = kOwner,
                                  .file = test.file,
                                  .from = {test.ours.root, "file"},
                                  .victim = {{test.file, true, base}}}}};
  OriginTree& tree = test.world.tree();
  SECTION("by a client") { test.rival.rename("file", "moved"); }
  SECTION("at the origin, when the removal is sent again") {
    REQUIRE(tree.apply(kOwner, RenameArgs{tree.root(), "file", tree.root(), "moved"}).ok());
    REQUIRE(test.ours.call(removal).ok());
  }
  test.rewrite_directly("moved", "BBB");
  REQUIRE(test.ours.call(removal).ok());
  CHECK_FALSE(test.is_taken_for_unchanged(base));
}

TEST_CASE("a direct write in the middle of a chmod, a rename or a link is not taken for part of it") {
  Contested test;
  const Wcc::Before base = test.look();
  const int change = GENERATE(0, 1, 2);
  const std::string content = GENERATE("BBB", "longer");
  CAPTURE(change, content);
  if (change == 0) test.ours.begin(SetattrArgs{test.file, {.mode = 0600}});
  if (change == 1) test.ours.begin(RenameArgs{test.ours.root, "file", test.ours.root, "other"});
  if (change == 2) test.ours.begin(LinkArgs{test.file, test.ours.root, "other"});
  MemoryOrigin& origin = test.world.origin();
  test.world.run_until([&] { return origin.calls("SETATTR") + origin.calls("RENAME") + origin.calls("LINK") > 0; });
  test.world.tree().put(change == 0 ? "file" : "other", content);
  test.world.run_for(1s);
  CHECK(test.look().version != base.version);
  CHECK_FALSE(test.is_taken_for_unchanged(base));
}

TEST_CASE("a delayed chmod and a write, just after a direct write that the client has seen, are no conflict") {
  Holding test;
  test.world.tree().put("fresh", "old");
  const Handle file = test.maker.open("fresh");
  test.world.run_for(GENERATE(0ms, 100ms, 3000ms));
  test.maker.set(file, {.mode = 0600});
  test.maker.write(file, 0, "new");
  CHECK(test.flush());
  CHECK(test.world.tree().content("fresh") == "new");
}

}  // namespace
}  // namespace tailorfs::sim
