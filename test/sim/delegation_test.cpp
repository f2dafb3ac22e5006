// Delegations, delayed changes and their recovery, as in section 4.3 of the GVFS paper.
#include <fmt/format.h>

#include "test/sim/delayed.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("under delegation warm reads cost no call, and another client's write shows at once") {
  World world(session(Model::delegation));
  put_old(world, "folder/file", "old");
  User reader(world, 0);
  User writer(world, 1);
  reader.list("folder");
  reader.read("folder/file");
  const uint64_t calls = reader.machine().file_calls();
  for (int round = 0; round < 60; ++round) {
    world.run_for(1min);
    REQUIRE(reader.read("folder/file") == "old");
    REQUIRE(!reader.sees("folder/absent"));
  }
  CHECK(reader.machine().file_calls() == calls);
  writer.write(writer.open("folder/file"), 0, "new");
  CHECK(reader.read("folder/file") == "new");
}

TEST_CASE("a file stays delegated to its readers after a short burst of changes, but not after a long one") {
  World world(session(Model::delegation));
  put_old(world, "file", "old");
  User reader(world, 0);
  User writer(world, 1);
  const Handle file = reader.open("file");
  const int changes = GENERATE(4, 20);
  for (int change = 0; change < changes; ++change) {
    writer.write(file, 0, fmt::format("{:03}", change));
    REQUIRE(reader.read(file) == fmt::format("{:03}", change));
  }
  const auto calls_of_stat = [&] {
    const uint64_t before = reader.machine().file_calls();
    reader.stat(file);
    return reader.machine().file_calls() - before;
  };
  CHECK(calls_of_stat() == (changes == 4 ? 0 : 1));
  CHECK(world.server().proxy().status().link_calls["RECALL"] == (changes == 4 ? 4 : 5));
  world.run_for(3s);
  calls_of_stat();
  CHECK(calls_of_stat() == 0);
}

TEST_CASE("a write waits for the lease of a reader that is cut off, which stops using its copy first") {
  World world(session(Model::delegation));
  put_old(world, "file", "old");
  User reader(world, 0);
  User writer(world, 1);
  const Handle file = reader.open("file");
  reader.read(file);
  reader.machine().path().cut(GENERATE(Cut::reset, Cut::silent));
  const Instant start = world.runtime().now();
  writer.write(file, 0, "new");
  CHECK(world.runtime().now() - start < kLease + 1s);
  const auto read = reader.begin(ReadArgs{file, 0, 100});
  world.run_for(1min);
  CHECK(!read->has_value());
  reader.machine().path().restore();
  CHECK(world.finish(read).data.view() == "new");
}

TEST_CASE("writes to a delegated file cost no call, and a stat elsewhere shows their size without a flush") {
  Delayed test;
  const uint64_t calls = test.client.file_calls();
  test.writer.write(test.file, 3, " and more", Stability::unstable);
  test.writer.commit(test.file);
  CHECK(test.client.file_calls() == calls);
  const Attributes own = test.writer.stat(test.file);
  CHECK(test.other.stat(test.other.open("file")).size == 12);
  CHECK(test.other.stat(test.file).mtime == own.mtime);
  CHECK(test.world.tree().content("file") == "old");
  CHECK(test.other.read("file") == "new and more");
  CHECK(test.flush());
  CHECK(test.writer.stat(test.file).mtime == own.mtime);
}

TEST_CASE("a delayed change outlives a power cut of everything, and reaches the origin once") {
  Delayed test(writing_back(GENERATE(Model::polling, Model::delegation)));
  test.client.crash();
  test.world.server().crash();
  test.world.origin().crash();
  test.world.origin().start();
  test.world.server().start();
  test.client.start();
  CHECK(test.writer.read("file") == "new");
  CHECK(test.flush());
  CHECK(test.world.tree().content("file") == "new");

  test.other.write(test.file, 0, "own");
  test.client.crash_and_restart();
  CHECK(test.world.run(test.world.client(1).proxy().flush()));
  CHECK(test.flush());
  CHECK(test.world.tree().content("file") == "own");
}

TEST_CASE("a restarted server holds a read until the writer has named its delayed changes") {
  Delayed test;
  test.client.path().cut(Cut::reset);
  test.world.server().crash_and_restart();
  const auto read = test.other.begin(ReadArgs{test.file, 0, 100});
  test.world.run_for(kLease / 2);
  CHECK(!read->has_value());
  test.client.path().restore();
  CHECK(test.world.finish(read).data.view() == "new");
}

TEST_CASE("a change that was delayed past the lease lands, unless another writer came first") {
  const bool contested = GENERATE(false, true);
  Delayed test;
  test.client.path().cut(Cut::silent);
  CHECK(test.other.read("file") == "old");
  if (contested) test.other.write(test.file, 0, "won");
  REQUIRE(test.world.run(test.world.client(1).proxy().flush()));
  test.client.path().restore();

  CHECK(static_cast<bool>(test.flush()) == !contested);
  CHECK(test.world.tree().content("file") == (contested ? "won" : "new"));
  CHECK(test.other.read("file") == (contested ? "won" : "new"));
  CHECK(test.client.proxy().status().conflicts == (contested ? 1 : 0));
  if (!contested) return;
  CHECK(test.writer.call(CommitArgs{test.file}).status == Status::io);
  test.client.crash();
  const auto copy =
      test.client.disk().open_file("conflicts/" + test.client.disk().list("conflicts")->front(), Disk::Open::existing);
  std::string kept(3, 0);
  CHECK(*(*copy)->read(0, kept) == 3);
  CHECK(kept == "new");
}

TEST_CASE("a delayed change does not overwrite one made directly at the origin") {
  Delayed test;
  put_old(test.world, "file", "own");
  CHECK(!test.flush());
  CHECK(test.world.tree().content("file") == "own");
  CHECK(test.client.proxy().status().conflicts == 1);
}

TEST_CASE("a full origin fails a flush, and the data is kept until there is room") {
  Delayed test(writing_back(GENERATE(Model::polling, Model::delegation)));
  test.writer.write(test.file, 3, " and more");
  test.world.tree().set_full(true);
  CHECK(test.flush().error().code == ENOSPC);
  test.client.crash_and_restart();
  CHECK(test.writer.read("file") == "new and more");
  test.world.tree().set_full(false);
  CHECK(test.flush());
  CHECK(test.world.tree().content("file") == "new and more");
}

TEST_CASE("a file that is removed in time is never uploaded") {
  World world(writing_back(GENERATE(Model::polling, Model::delegation)));
  User user(world, 0);
  user.create("scratch", pattern(300 * KiB));
  user.remove("scratch");
  CHECK(world.run(user.machine().proxy().flush()));
  CHECK(user.machine().path().bytes_up() < 10 * KiB);
}

TEST_CASE("a reader of one block does not wait for the rest of a large delayed file") {
  WorldOptions options = writing_back();
  options.path.bits_per_second = 10'000'000;
  World world(options);
  User writer(world, 0);
  User reader(world, 1);
  const std::string content = pattern(32 * MiB);
  const Handle file = writer.create("large", content);
  REQUIRE(writer.machine().path().bytes_up() < MiB);
  const ReadReply reply = reader.call(ReadArgs{file, 30 * MiB, 4096});
  CHECK(same(reply.data.view(), content.substr(30 * MiB, 4096)));
  CHECK(writer.machine().path().bytes_up() < 2 * MiB);
}

TEST_CASE("a writer that is asked for hundreds of files at once flushes them all") {
  constexpr size_t kFiles = 400;
  World world(writing_back());
  User writer(world, 0);
  User reader(world, 1);
  std::vector<Handle> files(kFiles);
  for (size_t i = 0; i < kFiles; ++i) files[i] = writer.create(std::to_string(i), "delayed");
  REQUIRE(writer.machine().proxy().status().dirty_files == kFiles);

  const Instant start = world.runtime().now();
  std::vector<Pending<ReadReply>> reads(kFiles);
  for (size_t i = 0; i < kFiles; ++i) reads[i] = reader.begin(ReadArgs{files[i], 0, 100});
  CHECK(std::ranges::all_of(reads, [&](const auto& read) { return world.finish(read).data.view() == "delayed"; }));
  CHECK(to_seconds(world.runtime().now() - start) < 3);
  CHECK(writer.machine().path().connections() == 1);
}

TEST_CASE("a writer that is faster than the link is slowed, so no change gets much older than flush_after") {
  WorldOptions options = writing_back();
  options.path.bits_per_second = 10'000'000;
  options.client.flush_after = 4s;
  World world(options);
  User user(world, 0);
  const std::string content = pattern(256 * KiB);
  Duration oldest{};
  for (int index = 0; index < 200; ++index) {
    user.create(std::to_string(index), content);
    oldest = std::max(oldest, user.machine().proxy().status().dirty_age);
  }
  CHECK(to_seconds(oldest) > 1);
  CHECK(to_seconds(oldest) < 8);
}

TEST_CASE("a change made directly at the origin is seen within rescan") {
  WorldOptions options = session(GENERATE(Model::polling, Model::delegation));
  World world(options);
  put_old(world, "folder/file", "old");
  User user(world, 0);
  user.list("folder");
  user.read("folder/file");
  REQUIRE(!user.sees("folder/x"));
  world.tree().put("folder/file", "new");
  world.tree().put("folder/x", "");
  world.run_for(options.server.rescan);
  if (options.server.terms.model == Model::polling) wait_out_promise(world);
  CHECK(user.read("folder/file") == "new");
  CHECK(user.sees("folder/x"));
}

}  // namespace
}  // namespace tailorfs::sim
