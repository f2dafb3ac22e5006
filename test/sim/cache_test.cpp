// The client's disk, and how it fetches.
#include "test/sim/scenario.h"
#include "test/support/heap.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("the cache stays within cache_size, and keeps what was used last", "[large]") {
  WorldOptions options = session(any_model(), 1);
  options.client.cache_size = 8 * MiB;
  World world(options);
  for (int index = 0; index < 24; ++index) world.tree().put(std::to_string(index), pattern(MiB, index));
  const Crash crash = GENERATE(Crash::process, Crash::machine);
  put_old(world, "huge", pattern(20 * MiB));
  User user(world, 0);
  uint64_t most = 0;
  const auto read_and_measure = [&](const std::string& name) {
    const Handle file = user.open(name);
    const std::string expected = world.tree().content(name).value();
    for (size_t offset = 0; offset < expected.size(); offset += MiB) {
      const auto pending = user.begin(ReadArgs{file, offset, MiB});
      world.run_until([&] {
        most = std::max(most, user.machine().disk().used_bytes());
        return pending->has_value();
      });
      REQUIRE(same(world.finish(pending).data.view(), std::string_view(expected).substr(offset, MiB)));
    }
  };
  read_and_measure("huge");
  for (int index = 0; index < 24; ++index) {
    read_and_measure(std::to_string(index));
    if (index == 12) user.machine().crash_and_restart(crash);
  }
  CHECK(most <= 8 * MiB);
  CHECK(most >= 4 * MiB);

  const uint64_t reads = user.machine().calls("READ");
  for (const char* name : {"22", "23"}) user.read(name);
  CHECK(user.machine().calls("READ") == reads);
}

TEST_CASE("a full cache takes a block that is read out of sequence only at its second miss") {
  WorldOptions options = session(Model::delegation, 1);
  options.client.cache_size = 4 * MiB;
  options.client.prefetch = Prefetch::none;
  World world(options);
  put_old(world, "filler", pattern(6 * MiB));
  put_old(world, "file", pattern(2 * MiB, 1));
  User user(world, 0);
  const Handle file = user.open("file");
  // To the end of a block, after which it is not held in memory.
  const auto fetches_for = [&](uint64_t end) {
    const uint64_t before = user.machine().calls("READ");
    CHECK(same(user.call(ReadArgs{file, end - 100, 100}).data.view(), pattern(2 * MiB, 1).substr(end - 100, 100)));
    return user.machine().calls("READ") - before;
  };
  CHECK(fetches_for(MiB / 2) == 1);
  CHECK(fetches_for(MiB / 2) == 0);
  user.read("filler");
  CHECK(fetches_for(MiB) == 1);
  CHECK(fetches_for(MiB) == 1);
  CHECK(fetches_for(MiB) == 0);
}

TEST_CASE("a small file that is read again and again needs no disk, and follows each change") {
  World world(session(Model::delegation));
  put_old(world, "file", "first");
  User user(world, 0);
  for (int round = 0; round < 3; ++round) CHECK(user.read("file") == "first");
  const uint64_t calls = user.machine().file_calls();
  user.machine().disk().corrupt_files();
  CHECK(user.read("file") == "first");
  CHECK(user.machine().file_calls() == calls);

  for (const size_t client : {0, 1}) {
    User writer(world, client);
    writer.write(writer.open("file"), 0, std::to_string(client));
    for (int round = 0; round < 3; ++round) CHECK(user.read("file") == std::to_string(client) + "irst");
  }
}

TEST_CASE("memory gives up a small file that nobody reads any more") {
  World world(session(Model::delegation, 1));
  put_old(world, "file", "small");
  User user(world, 0);
  for (int round = 0; round < 3; ++round) CHECK(user.read("file") == "small");
  const uint64_t reads = user.machine().calls("READ");
  user.machine().disk().corrupt_files();
  world.run_for(2min);
  CHECK(user.read("file") == "small");
  CHECK(user.machine().calls("READ") == reads + 1);
}

TEST_CASE("memory keeps what was read ahead for as long as its reader goes on, however slowly") {
  WorldOptions options = session(Model::delegation, 1);
  options.client.cache_size = 0;
  World world(options);
  put_old(world, "file", pattern(4 * MiB));
  User user(world, 0);
  const Handle file = user.open("file");
  uint64_t at = 0;
  const auto read_on = [&] { at += user.call(ReadArgs{file, at, 64 * KiB}).data.size(); };
  const auto fetched = [&] { return user.machine().proxy().status().bytes_from_server; };
  while (at < MiB) read_on();
  for (; at < 3 * MiB; world.run_for(10s)) read_on();
  CHECK(fetched() == 4 * MiB);

  world.run_for(2min);
  read_on();
  CHECK(fetched() == 4 * MiB + 64 * KiB);
}

TEST_CASE("a client that restarts with a smaller cache_size gives the space back") {
  World world(session(Model::close_to_open, 1));
  for (int index = 0; index < 8; ++index) put_old(world, std::to_string(index), pattern(MiB, index));
  User user(world, 0);
  for (int index = 0; index < 8; ++index) user.read(std::to_string(index));
  world.run_for(1s);
  REQUIRE(user.machine().disk().used_bytes() >= 8 * MiB);
  user.machine().options.cache_size = 3 * MiB;
  user.machine().save_and_restart();
  world.run_for(10s);
  CHECK(user.machine().disk().used_bytes() <= 3 * MiB);
}

TEST_CASE("with a cache_size of 0 everything works, and no data is kept") {
  WorldOptions options = session(any_model(), 1);
  options.client.cache_size = 0;
  World world(options);
  User user(world, 0);
  user.create("file", pattern(3 * MiB));
  for (int round = 0; round < 2; ++round) CHECK(same(user.read("file"), pattern(3 * MiB)));
  CHECK(user.list("") == std::set<std::string>{"file"});
  world.run_for(1s);
  CHECK(user.machine().disk().used_bytes() < 32 * KiB);
}

TEST_CASE("on a full disk reads and writes go on, and caching resumes when there is room") {
  World world(session(any_model(), 1));
  put_old(world, "cached", pattern(MiB));
  put_old(world, "uncached", pattern(3 * MiB, 1));
  User user(world, 0);
  user.read("cached");
  user.machine().disk().set_full(true);
  CHECK(same(user.read("uncached"), pattern(3 * MiB, 1)));
  user.write(user.open("cached"), 0, pattern(2 * MiB, 2));
  CHECK(same(user.read("cached"), pattern(2 * MiB, 2)));
  user.create("new", "text");
  CHECK(world.tree().content("new") == "text");

  user.machine().crash_and_restart(Crash::process);
  CHECK(same(user.read("cached"), pattern(2 * MiB, 2)));

  user.machine().disk().set_full(false);
  world.run_for(1min);
  user.read("uncached");
  world.run_for(1s);
  const uint64_t reads = user.machine().calls("READ");
  CHECK(same(user.read("uncached"), pattern(3 * MiB, 1)));
  CHECK(user.machine().calls("READ") == reads);
}

TEST_CASE("cached data that the disk has damaged is fetched again") {
  World world(session(any_model(), 1));
  put_old(world, "file", pattern(300 * KiB));
  User user(world, 0);
  user.read("file");
  world.run_for(1s);
  user.machine().save_and_restart();
  user.machine().disk().corrupt_files();
  CHECK(same(user.read("file"), pattern(300 * KiB)));
}

TEST_CASE("two readers of a block share one fetch") {
  World world(session(any_model(), 1));
  put_old(world, "file", pattern(40 * KiB));
  User user(world, 0);
  const Handle file = user.open("file");
  const auto first = user.begin(ReadArgs{file, 0, 8192});
  const auto second = user.begin(ReadArgs{file, 4096, 8192});
  CHECK(same(world.finish(first).data.view(), pattern(8192)));
  CHECK(same(world.finish(second).data.view(), pattern(12288).substr(4096)));
  CHECK(user.machine().calls("READ") == 1);
}

TEST_CASE("a client reads what it has written without fetching it") {
  World world(session(any_model(), 1));
  User user(world, 0);
  user.create("file", pattern(MiB + 100));
  CHECK(same(user.read("file"), pattern(MiB + 100)));
  CHECK(user.machine().calls("READ") == 0);
}

TEST_CASE("one reader with one READ in flight gets 90% of a 100 Mbit, 100 ms link, and no byte twice", "[large]") {
  constexpr size_t kSize = 100'000'000;
  WorldOptions options = session(Model::polling, 1);
  options.path = {.round_trip = 100ms, .bits_per_second = 100'000'000};
  World world(options);
  const std::string content = pattern(kSize);
  put_old(world, "file", content);
  User user(world, 0);
  const Handle file = user.open("file");
  const Instant start = world.runtime().now();
  CHECK(same(user.read(file, GENERATE(128 * KiB, MiB)), content));
  CHECK(kSize * 8 / to_seconds(world.runtime().now() - start) >= 0.9 * 100e6);
  CHECK(user.machine().path().bytes_down() < kSize + kSize / 100);
}

TEST_CASE("scattered small reads fetch little of a large file") {
  World world(session(Model::polling, 1));
  put_old(world, "file", pattern(32 * MiB));
  User user(world, 0);
  const Handle file = user.open("file");
  for (const uint64_t place : {17, 3, 29, 11, 23, 7}) REQUIRE(user.call(ReadArgs{file, place * MiB, 4096}).ok());
  world.run_for(5s);
  CHECK(user.machine().path().bytes_down() < MiB);
}

TEST_CASE("a call that an application waits for overtakes read-ahead") {
  WorldOptions options = session(Model::close_to_open, 1);
  options.path = {.round_trip = 100ms, .bits_per_second = 20'000'000};
  World world(options);
  put_old(world, "file", pattern(32 * MiB));
  User user(world, 0);
  const Handle file = user.open("file");
  for (uint64_t offset = 0; offset < 8 * MiB; offset += MiB) REQUIRE(user.call(ReadArgs{file, offset, MiB}).ok());
  const Instant start = world.runtime().now();
  user.stat(user.root());
  CHECK(to_seconds(world.runtime().now() - start) < 0.3);
}

TEST_CASE("a long listing of 17,000 files costs a few calls cold, and none warm", "[large]") {
  World world(session(Model::polling, 1));
  for (int index = 0; index < 17'000; ++index) world.tree().put("folder/file" + std::to_string(index), "");
  world.run_for(3s);
  User user(world, 0);
  const auto list_and_stat = [&] {
    const std::set<std::string> names = user.list("folder");
    CHECK(names.size() == 17'000);
    for (const std::string& name : names) user.stat(user.open("folder/" + name));
  };
  list_and_stat();
  const uint64_t cold = user.machine().file_calls();
  CHECK(cold <= 20);
  list_and_stat();
  CHECK(user.machine().file_calls() == cold);
}

TEST_CASE("a folder that changes and is listed again and again takes no more and more memory", "[unsanitized]") {
  World world(session(Model::close_to_open, 1));
  for (int index = 0; index < 1000; ++index) world.tree().put("folder/file" + std::to_string(index), "");
  User user(world, 0);
  const auto heap_after = [&](int rounds) {
    for (int round = 0; round < rounds; ++round) {
      user.create("folder/passing");
      user.remove("folder/passing");
      REQUIRE(user.list("folder").size() == 1000);
      world.run_for(5s);
    }
    return test::heap_in_use();
  };
  const size_t settled = heap_after(5);
  CHECK(heap_after(40) < settled + MiB);
}

TEST_CASE("removing each name as it is listed misses none") {
  World world(session(any_model(), 1));
  for (int index = 0; index < 200; ++index) world.tree().put("folder/" + std::to_string(index), "");
  User user(world, 0);
  ReaddirArgs args{.directory = user.open("folder"), .max_bytes = 1024};
  for (bool eof = false; !eof;) {
    const ReaddirReply reply = user.call(args);
    REQUIRE(reply.ok());
    for (const DirectoryEntry& entry : reply.entries) {
      if (!entry.name.starts_with('.')) user.remove("folder/" + entry.name);
      args.cookie = entry.cookie;
    }
    eof = reply.eof;
  }
  CHECK(user.call(RemoveArgs{user.root(), "folder", true}).status == Status::ok);
}

}  // namespace
}  // namespace tailorfs::sim
