// Delayed names that the origin refuses, or that lose to another writer.
#include "test/sim/holding.h"

#include "proxy-client/pending/journal/journal_head.h"

namespace tailorfs::sim {
namespace {

using KeptCopies = std::multimap<std::string, std::string>;

TEST_CASE_METHOD(Holding, "a create that the origin refuses is kept, with all that depended on it") {
  make_folder("work/sub");
  maker.create("work/sub/file", "precious");
  CHECK(maker.call(symlink_args(maker.open("work/sub"), "link", "to")).ok());
  maker.create("work/apart", "fine");
  world.tree().put("work/sub", "direct");

  const Result<void> flushed = flush();
  REQUIRE(!flushed);
  CHECK(flushed.error().message.find("did not reach the origin") != std::string::npos);
  CHECK(conflicts() == KeptCopies{{"work/sub", ""}, {"work/sub/file", "precious"}, {"work/sub/link", "to"}});
  CHECK(client.proxy().status().conflicts == 3);
  CHECK(client.proxy().status().dirty_bytes == 0);
  CHECK(world.tree().content("work/apart") == "fine");
  CHECK(maker.read("work/sub") == "direct");
}

TEST_CASE_METHOD(Holding, "after a lapse, a delayed change destroys nothing that another client has written") {
  const bool replaces = GENERATE(false, true);
  if (replaces) {
    maker.create("work/next", "mine");
    maker.rename("work/next", "work/old");
  } else {
    maker.remove("work/old");
  }
  maker.create("work/taken", "mine");
  lose_lease();
  other.write(other.open("work/old"), 0, "theirs");
  other.create("work/taken", "theirs");
  client.path().restore();

  CHECK(!flush());
  CHECK(conflicts() == KeptCopies{{"work/old", replaces ? "work/next" : ""}, {"work/taken", "mine"}});
  CHECK(maker.read("work/old") == "theirs");
  CHECK(maker.read("work/taken") == "theirs");
  if (replaces) CHECK(other.read("work/next") == "mine");
}

TEST_CASE_METHOD(Holding, "a rename over a file is given up if its content cannot reach the origin") {
  maker.create("work/next");
  REQUIRE(flush());
  maker.write(maker.open("work/next"), 0, "new");
  maker.rename("work/next", "work/old");
  SECTION("the origin is full") { world.tree().set_full(true); }
  SECTION("another writer came first") { world.tree().put("work/next", "direct"); }
  CHECK(!flush());
  CHECK(conflicts().contains("work/old"));
  CHECK(world.tree().content("work/old") == "old");
  CHECK(maker.read("work/old") == "old");
}

TEST_CASE_METHOD(Holding, "a file keeps its delayed content if the rename over it is given up") {
  const Handle file = maker.open("work/old");
  maker.write(file, 0, "one");
  maker.create("work/next");
  maker.write(maker.open("work/next"), 0, "two");
  maker.rename("work/next", "work/old");
  world.tree().put("work/next", "direct");
  CHECK(!flush());
  CHECK(world.tree().content("work/old") == "one");
}

TEST_CASE_METHOD(Holding, "a delayed change of mode or mtime does not cover up another writer's") {
  const Handle file = maker.open("work/old");
  const bool sets_mode = GENERATE(false, true);
  maker.set(file,
            sets_mode ? NewAttributes{.mode = 0666} : NewAttributes{.mtime = {NewTime::How::given, WallTime(5s)}});
  if (!sets_mode) maker.remove("work/old");
  REQUIRE(client.proxy().status().dirty_names > 0);
  lose_lease();
  other.write(file, 0, "new");
  other.set(file, {.mode = 0600});
  client.path().restore();

  CHECK(!flush());
  CHECK(conflicts().contains("work/old"));
  REQUIRE(world.tree().content("work/old") == "new");
  CHECK(other.stat(file).mode == 0600);
  CHECK(other.stat(file).mtime != WallTime(5s));
}

TEST_CASE_METHOD(Holding, "a file that appears while the server is down is not taken for a delayed create's") {
  maker.create("work/lock");
  const uint64_t creates = world.origin().calls("CREATE");
  const Pending<Result<void>> flushed = client.begin_flush();
  world.run_until([&] { return world.origin().calls("CREATE") > creates; });
  world.server().crash();
  REQUIRE(world.tree().apply(kOwner, RemoveArgs{*world.tree().find("work"), "lock"}).ok());
  world.tree().put("work/lock", "theirs", 0600);
  world.server().start();

  CHECK(!world.finish(flushed));
  CHECK(conflicts().contains("work/lock"));
  CHECK(other.stat(other.open("work/lock")).mode == 0600);
}

TEST_CASE_METHOD(Holding, "a delayed removal or chmod is reported if the server has lost its state") {
  if (GENERATE(false, true)) {
    maker.remove("work/old");
  } else {
    maker.set(maker.open("work/old"), {.mode = 0600});
  }
  REQUIRE(client.proxy().status().dirty_names == 1);
  world.server().crash();
  world.server().disk().wipe();
  world.server().start();
  CHECK(!flush());
  CHECK(conflicts().contains("work/old"));
}

TEST_CASE_METHOD(Holding, "a conflict has its whole path after a restart") {
  maker.write(maker.open("work/old"), 0, "own");
  maker.create("work/beside");
  client.crash();
  world.tree().put("work/old", "direct");
  client.start();
  world.run_until([&] { return client.running(); });
  CHECK(!flush());
  CHECK(conflicts().contains("work/old"));
}

// Makes, extends and removes files without a pause, as through FUSE, where no call is sent again after a crash.
Task<void> churn(VirtualRuntime* dice, FileSystem* files, Handle folder) {
  const Caller caller{kOwner};
  while (true) {
    const LookupArgs name{folder, std::to_string(dice->below(6))};
    const LookupReply found = co_await files->call(caller, name);
    Handle file = found.file;
    if (!found.ok()) {
      const CreateArgs create{folder, name.name, FileType::regular, {.mode = 0644}};
      file = (co_await files->call(caller, create)).file.value();
    } else if (dice->one_in(2)) {
      const RemoveArgs remove{folder, name.name};
      std::ignore = co_await files->call(caller, remove);
      continue;
    }
    const WriteArgs write{file, 0, Stability::file_sync, Bytes("data")};
    std::ignore = co_await files->call(caller, write);
    co_await dice->sleep(dice->up_to(100ms));
  }
}

TEST_CASE("wherever a crash ends the journal's records of a removal, the removed file leaves no conflict") {
  for (uint64_t kept = 0;; kept += 40) {
    CAPTURE(kept);
    Holding held;
    held.maker.create("work/temporary", "data");
    Disk& disk = held.client.disk();
    const std::string segment = "journal/" + disk.list("journal")->back();
    const uint64_t end = *(*disk.open_file(segment, Disk::Open::existing))->size() + kept;
    JournalHead head(disk);
    const JournalHead::Content earlier = **head.read();
    held.maker.remove("work/temporary");
    held.client.crash(Crash::process);
    const std::shared_ptr<File> file = *disk.open_file(segment, Disk::Open::existing);
    if (end >= *file->size()) {
      CHECK(kept > 200);
      break;
    }
    REQUIRE(file->truncate(end));
    REQUIRE(head.write(earlier));
    held.client.crash_and_restart(Crash::process);
    REQUIRE(held.flush());
  }
}

TEST_CASE("a client that is killed while it makes and removes files keeps no conflict") {
  WorldOptions options = delaying_names();
  options.seed = GENERATE(range(1, 20));
  options.client.flush_after = 1s;
  CAPTURE(options.seed);
  Holding held(options);
  VirtualRuntime& dice = held.world.runtime();
  for (int kills = 0; kills < 10; ++kills) {
    {
      Scope program;
      program.spawn(churn(&dice, &held.client.proxy().files(), held.work));
      held.world.run_for(dice.up_to(2s));
      if (dice.one_in(2)) held.client.path().cut(dice.one_of({Cut::reset, Cut::replies}));
      held.world.run_for(dice.up_to(300ms));
    }
    held.client.crash(Crash::process);
    held.client.path().restore();
    held.client.crash_and_restart(Crash::process);
  }
  REQUIRE(held.flush());
}

TEST_CASE("a file keeps its size when its data is flushed before its new name, to an origin that has restarted") {
  WorldOptions options = delaying_names();
  options.client.flush_after = 30s;
  Holding test(options);
  const Handle file = test.maker.open("work/old");
  test.maker.write(file, 0, "one");
  REQUIRE(test.flush());
  test.maker.write(file, 3, ", two");
  test.world.run_for(10s);
  test.maker.rename("work/old", "work/new");
  test.world.origin().crash();
  test.world.origin().start();
  test.world.run_for(7s);
  REQUIRE(test.world.tree().content("work/old") == "one, two");
  CHECK(test.maker.stat(file).size == 8);
  test.maker.write(file, 0, "O");
  CHECK(test.other.read("work/new") == "One, two");
}

TEST_CASE("flush fails, and does not wait, while a refused change of names cannot be kept as a conflict") {
  Holding test;
  test.maker.remove("work/old");
  test.world.tree().put("work/old", "a direct writer's");
  test.client.disk().set_full(true);
  CHECK(test.flush().error().code == ENOSPC);
  test.client.disk().set_full(false);
  CHECK(test.flush().error().code == ESTALE);
  CHECK(test.conflicts().size() == 1);
  CHECK(test.world.tree().content("work/old") == "a direct writer's");
}

TEST_CASE("flush fails, and does not wait, while the content that a rename needs can be neither sent nor set aside") {
  Holding test;
  test.maker.create("work/draft", "first");
  REQUIRE(test.flush());
  test.maker.write(test.maker.open("work/draft"), 0, "second");
  test.maker.rename("work/draft", "work/old");
  test.world.tree().put("work/draft", "a direct writer's");
  test.client.disk().set_out_of_descriptors(true);
  CHECK(test.flush().error().code == EIO);
  test.client.disk().set_out_of_descriptors(false);
  CHECK(test.flush().error().code == ESTALE);
  CHECK(test.world.tree().content("work/old") == "old");
}

TEST_CASE("a flush that fails for one name has sent the other files") {
  Holding test;
  const std::string content = pattern(2 * MiB);
  const Handle file = test.maker.create("work/first/changed", "x");
  REQUIRE(test.flush());
  test.maker.write(file, 0, content);
  test.maker.remove("work/old");
  test.maker.create("work/first/draft", content);
  test.maker.rename("work/first/draft", "work/first/new");
  test.world.tree().put("work/old", "a direct writer's");
  test.client.disk().set_full(true);
  REQUIRE(test.flush().error().code == ENOSPC);
  for (const char* path : {"work/first/changed", "work/first/new"})
    CHECK(same(test.world.tree().content(path).value_or(""), content));
}

}  // namespace
}  // namespace tailorfs::sim
