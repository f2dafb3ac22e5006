// `write_back: until-sync`: a local disk's contract, with the origin as the disk.
#include <fcntl.h>

#include "test/sim/holding.h"
#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

WorldOptions until_sync() {
  WorldOptions options = writing_back();
  options.client.write_back = WriteBack::until_sync;
  return options;
}

struct UntilSync : Holding {
  UntilSync() : Holding(until_sync()) {}

  CallResult sync(const std::string& path) {
    const int fd = program.open(path, O_RDONLY);
    const CallResult result = program.sync(fd);
    REQUIRE(program.close(fd) == 0);
    return result;
  }
  void must(Task<CallResult> call) {
    const CallResult result = program.run(std::move(call));
    REQUIRE(result == 0);
  }
  std::optional<std::string> durable(std::string_view path) {
    world.tree().lose_power(false);
    return world.tree().content(path);
  }

  Program program{world, 0};
  LibraryFront& front = program.front();
};

TEST_CASE_METHOD(UntilSync, "under until-sync a change and a close wait for neither the link nor the disk") {
  program.write_file("work/warm", "up");
  new_calls();
  const Instant start = world.runtime().now();
  must(front.make_directory("work/folder", 0755));
  program.write_file("work/folder/new", pattern(3 * MiB));
  must(front.rename("work/folder/new", "work/folder/final"));
  must(front.remove("work/warm", false));
  CHECK(new_calls() == 0);
  CHECK(world.runtime().now() == start);
}

TEST_CASE_METHOD(UntilSync, "a batch of creates or removes in one folder costs the server a few syncs") {
  constexpr uint64_t kFiles = 100;
  const MemoryDisk& state = world.server().disk();
  for (const bool removes : {false, true}) {
    const uint64_t before = state.table_commits();
    for (uint64_t i = 0; i < kFiles; ++i) {
      const std::string path = "work/" + std::to_string(i);
      removes ? must(front.remove(path, false)) : program.write_file(path, "");
    }
    REQUIRE(flush());
    CHECK(world.tree().names_in("work").size() == (removes ? 2 : kFiles + 2));
    CHECK(state.table_commits() - before < kFiles / 4);
  }
}

TEST_CASE_METHOD(UntilSync, "under until-sync a write that is answered outlasts the client's process, unclosed") {
  program.replace("work/open", "answered");
  program.crash(Crash::process);
  REQUIRE(flush());
  CHECK(world.tree().content("work/open") == "answered");
}

TEST_CASE_METHOD(UntilSync, "under until-sync a file's sync takes it to the origin with its path, and nothing else") {
  must(front.make_directory("work/a", 0755));
  must(front.make_directory("work/a/b", 0755));
  must(front.make_directory("work/a/b/c", 0755));
  REQUIRE(flush());
  program.write_file("work/first/unrelated", "later");
  must(front.rename("work/a", "work/moved"));
  const int flags = GENERATE(0, O_SYNC, O_DSYNC);
  const int fd = program.open("work/moved/b/c/file", O_WRONLY | O_CREAT | flags);
  program.write(fd, 0, "synced");
  if (flags == 0) CHECK(program.sync(fd) == 0);
  CHECK(durable("work/moved/b/c/file") == "synced");
  CHECK(!world.tree().find("work/first/unrelated"));

  new_calls();
  CHECK(program.sync(fd) == 0);
  CHECK(new_calls() == 0);
}

TEST_CASE_METHOD(UntilSync,
                 "under until-sync a folder's sync takes its names to the origin, and what replaces a file") {
  program.write_file("work/new", "new");
  must(front.rename("work/new", "work/old"));
  must(front.remove("work/first", true));
  CHECK(durable("work/old") == "old");
  CHECK(sync("work") == 0);
  CHECK(world.tree().names_in("work") == std::set<std::string>{"old"});
  CHECK(durable("work/old") == "new");
}

TEST_CASE_METHOD(UntilSync, "under until-sync a sync waits out an outage") {
  const int fd = program.replace("work/file", "text");
  client.path().cut(Cut::reset);
  const auto syncing = program.begin(front.sync(fd));
  world.run_for(10s);
  CHECK(!syncing->has_value());
  client.path().restore();
  CHECK(world.finish(syncing) == 0);
  CHECK(durable("work/file") == "text");
}

TEST_CASE_METHOD(UntilSync, "under until-sync a sync fails for a name that the origin has refused, even earlier") {
  const int fd = program.open("work/taken", O_WRONLY | O_CREAT);
  if (GENERATE(false, true)) program.write(fd, 0, "ours");
  world.tree().put("work/taken", "theirs");
  if (GENERATE(false, true)) CHECK(!flush());
  CHECK(program.sync(fd) == -EIO);
  CHECK(sync("work") == -EIO);
  CHECK(sync("work") == 0);
  CHECK(world.tree().content("work/taken") == "theirs");
}

TEST_CASE_METHOD(UntilSync, "under until-sync a sync fails if the origin refuses to move a folder on its path") {
  program.write_file("work/first/file", "text");
  REQUIRE(flush());
  must(front.rename("work/first", "work/final"));
  const int fd = program.open("work/final/file", O_RDONLY);
  world.tree().put("work/final", "theirs");
  CHECK(program.sync(fd) == -EIO);
}

TEST_CASE_METHOD(UntilSync, "changes of names go through while the journal is stopped and delegations are idle") {
  for (const char* name : {"work/a", "work/b"}) put_old(world, name, "");
  world.run_for(1min);
  program.write_file("work/holds-the-folder", "");
  world.run_for(3s);
  const int fd = program.open("work/old", O_WRONLY);
  program.write(fd, 0, "longer than before");
  REQUIRE(sync("work") == 0);
  world.tree().set_full(true);
  client.disk().fail_next_file_sync();
  program.write(fd, 0, "and longer than that one");
  CHECK(program.sync(fd) == -ENOSPC);
  world.run_for(40s);
  for (const char* name : {"work/a", "work/b"}) must(front.remove(name, false));
  CHECK(world.tree().names_in("work") == std::set<std::string>{"first", "holds-the-folder", "old"});
}

TEST_CASE_METHOD(UntilSync, "under until-sync a sync fails while the origin is full, and the data stays") {
  const int fd = program.open("work/old", O_WRONLY);
  program.write(fd, 0, "longer than before");
  world.tree().set_full(true);
  CHECK(program.sync(fd) == -ENOSPC);
  world.tree().set_full(false);
  CHECK(program.sync(fd) == 0);
  CHECK(durable("work/old") == "longer than before");
  CHECK(flush());
}

TEST_CASE_METHOD(UntilSync, "under until-sync a COMMIT or stable write over NFS waits for the origin") {
  const Handle file = maker.create("work/file");
  maker.write(file, 0, "one", Stability::unstable);
  CHECK(!world.tree().find("work/file"));
  maker.commit(file);
  CHECK(durable("work/file") == "one");
  maker.write(file, 0, "two");
  CHECK(durable("work/file") == "two");

  maker.rename("work/file", "work/renamed");
  program.crash(Crash::machine);
  CHECK(maker.read("work/renamed") == "two");
}

}  // namespace
}  // namespace tailorfs::sim
