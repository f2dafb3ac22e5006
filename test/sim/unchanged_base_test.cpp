// Replays, stores and delayed names all ask whether a file's content is still what their client saw.
#include "test/sim/holding.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {
namespace {

enum class Rival : uint8_t { client, direct_writer };
enum class ServerFate : uint8_t { lives, crashes_before, crashes_after };
enum class PendingWork : uint8_t { write, removal, rename_over, new_mtime };

// As `cp -p` or `rsync --inplace -t` may.
void rewrite_in_disguise(Holding& test, Rival rival, const Handle& file, const std::string& content) {
  const Handle at_origin = test.world.tree().find("work/old").value();
  const WallTime mtime = test.world.tree().apply(kOwner, GetattrArgs{at_origin}).attributes.value().mtime;
  const NewAttributes old_time{.mtime = {NewTime::How::given, mtime}};
  if (rival == Rival::client) {
    test.other.write(file, 0, content);
    test.other.set(file, old_time);
    REQUIRE(test.world.run(test.world.client(1).proxy().flush()));
  } else {
    test.world.tree().put("work/old", content);
    REQUIRE(test.world.tree().apply(kOwner, SetattrArgs{at_origin, old_time}).ok());
  }
}

TEST_CASE("a rewrite that keeps size and mtime turns every kind of delayed change into a conflict") {
  const PendingWork work =
      GENERATE(PendingWork::write, PendingWork::removal, PendingWork::rename_over, PendingWork::new_mtime);
  const Rival rival = GENERATE(Rival::client, Rival::direct_writer);
  const ServerFate fate = GENERATE(ServerFate::lives, ServerFate::crashes_before, ServerFate::crashes_after);
  CAPTURE(work, rival, fate);
  Holding test;
  const Handle file = test.maker.open("work/old");
  const NewAttributes new_time{.mtime = {NewTime::How::given, WallTime(1000s)}};
  if (work == PendingWork::write) test.maker.write(file, 0, "AAA");
  if (work == PendingWork::removal) test.maker.remove("work/old");
  if (work == PendingWork::new_mtime) test.maker.set(file, new_time);
  if (work == PendingWork::rename_over) {
    test.maker.create("work/new", "AAA");
    test.maker.rename("work/new", "work/old");
  }
  REQUIRE(test.client.proxy().status().dirty_bytes > 0);
  test.lose_lease();

  if (fate == ServerFate::crashes_before) test.world.server().crash_and_restart();
  rewrite_in_disguise(test, rival, file, "BBB");
  if (fate == ServerFate::crashes_after) test.world.server().crash_and_restart();
  test.client.path().restore();
  CHECK(!test.flush());
  CHECK(test.world.tree().content("work/old") == "BBB");
  CHECK(test.conflicts().contains("work/old"));
}

TEST_CASE("a rewrite that keeps size and mtime stops a flush between two of its calls, and a store") {
  Holding test;
  RawClient raw(test.world, test.client.options.server);
  const LookupReply found = raw.call(LookupArgs{test.work, "old"});
  const Wcc::Before base = Wcc::Before::of(found.attributes.value());
  const link::ReplayArgs replay{
      .file = found.file, .base = base, .extents = {{0, Bytes("AAA")}}, .commit = GENERATE(false, true)};
  const bool has_begun = GENERATE(false, true);
  if (has_begun) REQUIRE(raw.call(replay).ok());
  test.world.run_for(1s);
  rewrite_in_disguise(test, GENERATE(Rival::client, Rival::direct_writer), found.file, "BBB");

  link::StoreArgs store{{{{0, Bytes("AAA")}}}, found.file};
  std::tie(store.size, store.guard) = std::pair(3, base);
  CHECK(raw.call(store).status == Status::overtaken);
  CHECK(raw.call(replay).status == Status::overtaken);
  CHECK(test.world.tree().content("work/old") == "BBB");
}

TEST_CASE("a change of mode or name alone leaves the base of a replay and of a store as it is, across a crash too") {
  WorldOptions options = session(Model::close_to_open, 1);
  options.seed = GENERATE(1, 2, 3);
  World world(options);
  put_old(world, "file", "old");
  User user(world, 0);
  const Handle file = user.open("file");
  user.write(file, 0, "");  // As a client asks for a write delegation.
  if (GENERATE(false, true)) user.write(file, 0, "old");
  const Wcc::Before base = Wcc::Before::of(user.stat(file));

  const int change = GENERATE(0, 1, 2, 3);
  CAPTURE(change);
  // A direct change is explained only by what has reached the server's disk.
  const Duration pause = GENERATE(10ms, 1000ms);
  world.run_for(change == 3 ? pause + 1s : pause);
  if (change == 0) user.set(file, {.mode = 0600});
  if (change == 1) user.rename("file", "moved");
  if (change == 2) REQUIRE(user.call(LinkArgs{file, user.root(), "linked"}).ok());
  if (change == 3) REQUIRE(world.tree().apply(kOwner, SetattrArgs{*world.tree().find("file"), {.mode = 0600}}).ok());
  if (GENERATE(false, true)) world.server().crash_and_restart(Crash::process);

  RawClient raw(world, world.client(0).options.server);
  if (GENERATE(false, true)) {
    CHECK(raw.call(link::ReplayArgs{.file = file, .base = base, .extents = {{0, Bytes("new")}}}).ok());
  } else {
    link::StoreArgs store{{{{0, Bytes("new")}}}, file};
    std::tie(store.size, store.guard) = std::pair(3, base);
    CHECK(raw.call(store).ok());
  }
}

TEST_CASE("a change of mode at the origin makes no conflict on a file that another client has flushed") {
  Holding test;
  const Handle file = test.other.open("work/old");
  test.other.write(file, 0, pattern(600 * KiB));
  test.world.run_for(2s);
  REQUIRE(test.world.run(test.world.client(1).proxy().flush()));
  test.world.run_for(10s);
  test.maker.write(test.maker.open("work/old"), 0, "AAA");
  REQUIRE(test.client.proxy().status().dirty_bytes > 0);
  test.world.run_for(1s);
  REQUIRE(test.world.tree().apply(kOwner, SetattrArgs{*test.world.tree().find("work/old"), {.mode = 0600}}).ok());
  CHECK(test.flush());
  CHECK(test.world.tree().content("work/old").value().starts_with("AAA"));
}

TEST_CASE("a rewrite that keeps size and mtime is a conflict also if the clients' clocks are ahead of the origin's") {
  WorldOptions options = delaying_names();
  options.origin.clock_skew = -10min;
  Holding test(options);
  const Handle file = test.maker.open("work/old");
  // Each flush leaves a ctime from the client's clock.
  for (const uint32_t mode : {0600, 0644}) {
    test.maker.set(file, {.mode = mode});
    REQUIRE(test.flush());
  }
  test.maker.write(file, 0, "AAA");
  REQUIRE(test.client.proxy().status().dirty_bytes > 0);
  test.world.run_for(1s);
  rewrite_in_disguise(test, Rival::direct_writer, file, "BBB");
  CHECK(!test.flush());
  CHECK(test.world.tree().content("work/old") == "BBB");
}

TEST_CASE("a chmod that the first release made leaves the base of a delayed write as it is after an upgrade") {
  World world(session(Model::close_to_open, 1));
  put_old(world, "file", "old");
  User user(world, 0);
  const Handle file = user.open("file");
  const Wcc::Before base = Wcc::Before::of(user.stat(file));
  user.set(file, {.mode = 0600});
  world.run_for(1s);
  world.server().crash();
  {
    // That release kept no history, and was killed before it had saved the version.
    const std::unique_ptr<Table> state = std::move(*world.server().disk().open_table("server.mdb"));
    Table::Batch erasures;
    state->scan("", [&](std::string_view key, std::string_view /*value*/) {
      if (key.find_first_of("Hkv") == 0) erasures.emplace(key, std::nullopt);
      return true;
    });
    REQUIRE(erasures.size() == 3);
    REQUIRE(state->apply(erasures));
  }
  world.server().crash_and_restart();
  RawClient raw(world, world.client(0).options.server);
  CHECK(raw.call(link::ReplayArgs{.file = file, .base = base, .extents = {{0, Bytes("new")}}}).ok());
}

TEST_CASE("a delayed rename that finds its name gone does not excuse an earlier rewrite") {
  Holding test;
  const Handle file = test.maker.open("work/old");
  test.maker.rename("work/old", "work/mine");
  test.maker.write(file, 0, "AAA");
  test.lose_lease();
  rewrite_in_disguise(test, Rival::direct_writer, file, "BBB");
  test.world.run_for(1s);
  test.other.rename("work/old", "work/theirs");
  test.client.path().restore();
  CHECK(!test.flush());
  CHECK(test.world.tree().content("work/theirs") == "BBB");
}

}  // namespace
}  // namespace tailorfs::sim
