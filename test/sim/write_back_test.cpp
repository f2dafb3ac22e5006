// Delayed changes under races, conflicts and damage.
#include <cerrno>

#include "test/sim/delayed.h"

namespace tailorfs::sim {
namespace {

struct Conflict {
  std::string content;
  std::string note;
};

std::string whole_file(Disk& disk, const std::string& name) {
  const std::shared_ptr<File> file = *disk.open_file(name, Disk::Open::existing);
  std::string bytes(*file->size(), 0);
  REQUIRE(*file->read(0, bytes) == bytes.size());
  return bytes;
}

Conflict only_conflict(Disk& disk) {
  std::vector<std::string> names = *disk.list("conflicts");
  REQUIRE(names.size() == 2);
  std::ranges::sort(names);
  return {whole_file(disk, "conflicts/" + names[0]), whole_file(disk, "conflicts/" + names[1])};
}

// Begins a flush, and lets time pass until its first call is on its way.
Pending<Result<void>> begin_flush(Delayed& test) {
  const uint64_t before = test.client.calls("REPLAY");
  auto flushed = test.client.begin_flush();
  test.world.run_until([&] { return test.client.calls("REPLAY") > before; });
  return flushed;
}

TEST_CASE("a resize during a flush keeps the data before it") {
  Delayed test;
  const std::string data = pattern(GENERATE(100, MiB));
  const uint64_t size = GENERATE(50, 2 * MiB);
  test.writer.set(test.file, {.size = 0});
  test.writer.write(test.file, 0, data);
  const auto first = begin_flush(test);
  test.world.run_for(GENERATE(0ms, 50ms, 100ms));
  test.writer.set(test.file, {.size = size});
  if (GENERATE(false, true)) {
    CHECK(test.world.finish(first));
    test.client.crash_and_restart();
  }
  CHECK(test.flush());
  std::string expected = data;
  expected.resize(size);
  CHECK(same(*test.world.tree().content("file"), expected));
}

TEST_CASE("a flush leaves no hole where a program writes again before that part has been sent") {
  WorldOptions options = writing_back();
  options.path.bits_per_second = 10'000'000;
  Delayed test(options);
  const std::string before = pattern(4 * MiB);
  test.writer.write(test.file, 0, before);
  const auto flushing = begin_flush(test);
  const uint64_t offset = GENERATE(3 * MiB + 10, 4 * MiB - 5);
  test.writer.write(test.file, offset, "again");
  const std::string after = std::string(before).replace(offset, 5, "again");
  REQUIRE(test.world.finish(flushing));
  const std::string flushed = test.world.tree().content("file").value();
  CHECK((same(flushed, before) || same(flushed, after)));
  CHECK(test.client.proxy().status().dirty_bytes < 5);  // What has gone does not go again.
  REQUIRE(test.flush());
  CHECK(same(test.world.tree().content("file").value(), after));
}

TEST_CASE("a range that is written again during its flush outlasts a crash, a resize or a third write") {
  enum class Mishap : uint8_t { origin, server, client, resize, write };
  const Mishap mishap = GENERATE(Mishap::origin, Mishap::server, Mishap::client, Mishap::resize, Mishap::write);
  const Duration pause = GENERATE(range(0, 1100, 50)) * 1ms;
  CAPTURE(mishap, pause.count());
  WorldOptions options = writing_back();
  options.path.bits_per_second = 10'000'000;
  Delayed test(options);
  std::string expected = pattern(MiB);
  test.writer.set(test.file, {.size = 0});
  test.writer.write(test.file, 0, expected);
  begin_flush(test);
  const auto write = [&](uint64_t offset, std::string_view data) {
    test.writer.write(test.file, offset, data);
    expected.replace(offset, data.size(), data);
  };
  write(MiB / 2, "again");
  test.world.run_for(pause);
  if (mishap == Mishap::origin) {
    test.world.origin().crash();
    test.world.origin().start();
  }
  if (mishap == Mishap::server) test.world.server().crash_and_restart();
  if (mishap == Mishap::client) test.client.crash_and_restart();
  if (mishap == Mishap::write) write(MiB / 2 + 2, "third");
  if (mishap == Mishap::resize) {
    expected.resize(MiB / 2 + 2);
    test.writer.set(test.file, {.size = expected.size()});
  }
  REQUIRE(test.flush());
  CHECK(same(test.world.tree().content("file").value(), expected));
}

TEST_CASE("a flush that a full origin refuses does not take a round trip for each file") {
  Delayed test;
  for (int i = 0; i < 300; ++i) test.writer.create(std::to_string(i), "content");
  test.world.tree().set_full(true);
  for (int round = 0; round < 2; ++round) {
    const Instant start = test.world.runtime().now();
    CHECK(test.flush().error().code == ENOSPC);
    CHECK(test.world.runtime().now() - start < 3s);
  }
  test.world.tree().set_full(false);
  CHECK(test.flush());
}

TEST_CASE("a read that waits for the rest of a delayed file shows no mix with the version that wins meanwhile") {
  World world(writing_back());
  put_old(world, "file", "0123456789");
  User user(world, 0);
  User other(world, 1);
  const Handle file = user.open("file");
  user.write(file, 0, "AB");
  world.client(0).path().cut(Cut::reset);
  const auto reading = user.begin(ReadArgs{file, 0, 100});
  const std::string theirs = GENERATE("theirs", "theirs, and longer");
  other.set(other.open("file"), {.size = 0});
  other.write(file, 0, theirs);
  REQUIRE_FALSE(reading->has_value());
  world.client(0).path().restore();
  CHECK(world.finish(reading).data.view() == theirs);
}

TEST_CASE("polling: a read of a delayed file invents no zeros for a part that another client has cut off") {
  World world(writing_back(Model::polling));
  put_old(world, "file", "0123456789");
  User user(world, 0);
  User other(world, 1);
  const Handle file = user.open("file");
  user.write(file, 0, "AB");
  other.set(other.open("file"), {.size = 4});
  CHECK(user.read(file) == "AB23");
}

TEST_CASE_METHOD(Delayed, "a client that dies while it removes a delayed file keeps no conflict for it") {
  const Handle root = writer.root();
  const bool by_rename = GENERATE(false, true);
  REQUIRE(writer.call(CreateArgs{root, "next"}).ok());
  client.path().cut(Cut::replies);
  FileSystem& files = client.proxy().files();
  {
    Scope calls;
    RemoveReply removed;
    RenameReply renamed;
    const Caller caller{kOwner};
    if (by_rename) calls.spawn(assign(&renamed, files.call(caller, RenameArgs{root, "next", root, "file"})));
    if (!by_rename) calls.spawn(assign(&removed, files.call(caller, RemoveArgs{root, "file"})));
    world.run_for(1s);
  }
  REQUIRE(world.tree().content("file") != "old");
  client.crash(Crash::process);
  client.path().restore();
  client.crash_and_restart(Crash::process);
  CHECK(flush());
}

TEST_CASE_METHOD(Delayed, "a delayed file whose removal was refused is still kept if the origin loses it") {
  const Caller stranger{{kOwner.uid + 1, kOwner.gid + 1}};
  REQUIRE(world.run(client.mount().call(stranger, RemoveArgs{writer.root(), "file"})).status == Status::access);
  client.crash(Crash::process);
  REQUIRE(world.tree().apply(kOwner, RemoveArgs{world.tree().root(), "file"}).ok());
  client.crash_and_restart(Crash::process);
  CHECK(flush().error().code == ESTALE);
}

TEST_CASE("removing one of two names of a file sends its delayed changes first") {
  Delayed test;
  CHECK(test.writer.call(LinkArgs{test.file, test.writer.root(), "second"}).ok());
  test.writer.remove("file");
  CHECK(test.world.tree().content("second") == "new");
}

TEST_CASE("a conflict keeps the whole file as the client saw it, and leaves the other writer's alone") {
  Delayed test;
  test.writer.write(test.file, 3, " and more");
  test.world.run_for(1s);
  test.world.tree().put("file", "theirs");
  CHECK(!test.flush());
  CHECK(test.world.tree().content("file") == "theirs");
  const Conflict conflict = only_conflict(test.client.disk());
  CHECK(conflict.content == "new and more");
  CHECK(conflict.note.ends_with("missing: none\npath: file\n"));
}

TEST_CASE("after a restart a conflict lists the part that was flushed and is no longer known") {
  Delayed test;
  const Handle log = test.writer.create("log");
  test.writer.write(log, 0, "first");
  const auto first = begin_flush(test);
  test.world.run_for(5ms);
  test.writer.write(log, 5, "second");
  test.world.run_until([&] { return test.client.proxy().status().dirty_bytes == 6; });
  test.client.path().cut(Cut::reset);
  CHECK(test.world.finish(first));
  test.client.crash();
  test.client.path().restore();
  REQUIRE(test.world.tree().content("log") == "first");
  test.world.tree().put("log", "theirs");
  test.client.crash_and_restart();
  CHECK(!test.flush());
  CHECK(only_conflict(test.client.disk()).note.find("missing: 0-4\n") != std::string::npos);
}

TEST_CASE("writes that wait while a conflict is found fail, and a reader does not use up the error") {
  Delayed test;
  test.client.path().cut(Cut::reset);
  test.other.write(test.other.open("file"), 0, "won");
  std::vector<Pending<WriteReply>> waiting;
  for (uint64_t offset = 0; offset < 3; ++offset) {
    waiting.push_back(test.writer.begin(WriteArgs{test.file, offset, Stability::unstable, Bytes::copy_of("x")}));
  }
  const auto read = test.writer.begin(ReadArgs{test.file, 0, 100});
  test.world.run_for(1s);
  test.client.path().restore();
  for (const auto& write : waiting) CHECK(test.world.finish(write).status == Status::io);
  CHECK(test.world.finish(read).data.view() == "won");
  CHECK(!test.flush());
  CHECK(test.world.tree().content("file") == "won");

  test.world.run_for(10s);
  test.writer.write(test.writer.open("file"), 0, "then");
  CHECK(test.other.read("file") == "then");
}

TEST_CASE("a file whose delayed changes were lost does not replace another unnoticed") {
  Delayed test;
  const Handle fresh = test.writer.create("fresh");
  test.writer.write(fresh, 0, "whole");
  test.world.run_for(1s);
  test.world.tree().put("fresh", "");
  CHECK(!test.flush());
  CHECK(test.writer.call(RenameArgs{test.writer.root(), "fresh", test.writer.root(), "file"}).status == Status::io);
  CHECK(test.world.tree().content("file") == "new");
}

TEST_CASE("writes that wait for a vanished reader do not hold up writes to other files") {
  World world(session(Model::delegation));
  put_old(world, "shared", "old");
  User writer(world, 0);
  User reader(world, 1);
  const Handle own = writer.create("own");
  const Handle shared = writer.open("shared");
  reader.read("shared");
  reader.machine().path().cut(Cut::silent);
  std::vector<Pending<WriteReply>> held;
  for (uint64_t at = 0; at < 4 * MiB; at += MiB) {
    held.push_back(writer.begin(WriteArgs{shared, at, Stability::unstable, Bytes(pattern(MiB))}));
  }
  writer.write(own, 0, pattern(MiB));
  CHECK(std::ranges::none_of(held, [](const auto& write) { return write->has_value(); }));
}

TEST_CASE("no part of a large file reaches the origin if a restart finds another part damaged") {
  Delayed test;
  test.writer.write(test.file, 0, pattern(400 * KiB));
  test.client.crash(Crash::process);
  const std::string segment = "journal/" + test.client.disk().list("journal")->front();
  REQUIRE((*test.client.disk().open_file(segment, Disk::Open::existing))->write(300 * KiB, "damage"));
  test.client.crash_and_restart(Crash::process);
  CHECK(!test.flush());
  CHECK(only_conflict(test.client.disk()).note.find("journal is damaged") != std::string::npos);
  CHECK(same(test.world.tree().content("file").value(), "old"));
}

TEST_CASE("no part of a large file reaches the origin if another part is damaged while the client runs") {
  Delayed test;
  if (GENERATE(false, true)) test.writer.set(test.file, {.size = 0});
  test.writer.write(test.file, 0, pattern(6 * MiB));
  const std::string segment = "journal/" + test.client.disk().list("journal")->front();
  const uint64_t place = GENERATE(300 * KiB, 5 * MiB);
  REQUIRE((*test.client.disk().open_file(segment, Disk::Open::existing))->write(place, "damage"));
  if (GENERATE(false, true)) CHECK(test.other.call(ReadArgs{test.file, 0, 3}).data.view() == "old");
  CHECK(!test.flush());
  CHECK(only_conflict(test.client.disk()).note.find("journal is damaged") != std::string::npos);
  CHECK(same(test.world.tree().content("file").value(), "old"));
}

TEST_CASE("what a conflict's copy lacks through damage reads as zeros, and not as the older content") {
  World world(writing_back());
  put_old(world, "file", "0123456789");
  User user(world, 0);
  REQUIRE(user.read("file") == "0123456789");
  user.write(user.open("file"), 2, "mine");
  Disk& disk = world.client(0).disk();
  const std::string segment = "journal/" + disk.list("journal")->front();
  REQUIRE((*disk.open_file(segment, Disk::Open::existing))->write(whole_file(disk, segment).rfind("mine"), "x"));
  CHECK(!world.run(world.client(0).proxy().flush()));
  const Conflict conflict = only_conflict(disk);
  CHECK(conflict.note.find("missing: 2-5\n") != std::string::npos);
  CHECK(conflict.content == "01" + std::string(4, 0) + "6789");
}

TEST_CASE("damaged delayed data goes to the conflicts folder, and never to the origin") {
  Delayed test;
  test.writer.write(test.file, 0, pattern(100 * KiB));
  const bool restarts = GENERATE(false, true);
  if (restarts) test.client.crash(Crash::process);
  const std::string segment = "journal/" + test.client.disk().list("journal")->front();
  REQUIRE((*test.client.disk().open_file(segment, Disk::Open::existing))->write(30 * KiB, "damage"));
  if (restarts) test.client.crash_and_restart(Crash::process);
  CHECK(!test.flush());
  CHECK(only_conflict(test.client.disk()).note.find("journal is damaged") != std::string::npos);
  CHECK(test.world.tree().content("file") == "old");
}

}  // namespace
}  // namespace tailorfs::sim
