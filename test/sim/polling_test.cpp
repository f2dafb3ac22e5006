// Invalidation polling, case by case as in section 4.2 of the GVFS paper. Client 0 reads and client 1 writes.
#include "test/sim/scenario.h"

namespace tailorfs::sim {
namespace {

// The cases tell which files a client trusts from which it asks about, and a prefetch would ask about them all.
WorldOptions file_by_file(WorldOptions options) {
  options.client.prefetch = Prefetch::none;
  return options;
}

// A session whose reader has cached some files, "0", "1" and so on, and has just polled.
struct Polling {
  explicit Polling(const WorldOptions& options = session(Model::polling), size_t count = 3)
      : world(file_by_file(options)) {
    for (size_t index = 0; index < count; ++index) world.tree().put(std::to_string(index), "old");
    world.run_for(3s);
    for (size_t index = 0; index < count; ++index) files.push_back(reader.open(std::to_string(index)));
    for (const Handle& file : files) reader.read(file);
    finish_next_poll();
  }

  uint64_t polls() { return client.calls("GETINV"); }
  void begin_next_poll() {
    world.run_until([this, before = polls()] { return polls() > before; });
  }
  void finish_next_poll() {
    begin_next_poll();
    world.run_for(10 * client.path().shape.round_trip);
  }
  // Whether the reader has to ask the server about a file.
  bool asks_about(const Handle& file) {
    const uint64_t before = client.file_calls();
    reader.stat(file);
    return client.file_calls() > before;
  }

  World world;
  ClientMachine& client = world.client(0);
  User reader{world, 0};
  User writer{world, 1};
  std::vector<Handle> files;
};

WorldOptions with_buffer(uint32_t size) {
  WorldOptions options = session(Model::polling);
  options.server.terms.polling.buffer = size;
  return options;
}

TEST_CASE("a warm client sends one GETINV an interval, and nothing else") {
  Polling test;
  const auto browse = [&] {
    CHECK(test.reader.list("").size() == 3);
    CHECK(test.reader.read("1") == "old");
    CHECK(!test.reader.sees("absent"));
    CHECK(test.reader.call(AccessArgs{test.files[0], may::read}).granted == may::read);
  };
  browse();
  const uint64_t calls = test.client.file_calls();
  const uint64_t polls = test.polls();
  for (int round = 0; round < 100; ++round) {
    test.world.run_for(kInterval / 5);
    browse();
  }
  CHECK(test.client.file_calls() == calls);
  // Each poll leaves a little early, so that its answer is there in time.
  CHECK(test.polls() - polls >= 20);
  CHECK(test.polls() - polls <= 25);
}

TEST_CASE("a new client bootstraps with a GETINV, and is sent no older invalidations") {
  Polling test;
  test.client.crash();
  test.client.disk().wipe();
  test.writer.write(test.files[0], 0, "new");
  test.client.start();
  CHECK(test.reader.read(test.files[0]) == "new");
  test.world.run_for(1s);
  CHECK(test.polls() == 1);
  test.reader.stat(test.files[0]);
  test.finish_next_poll();
  CHECK(!test.asks_about(test.files[0]));
}

TEST_CASE("a poll invalidates the file that another client changed, and no other") {
  Polling test;
  test.writer.write(test.files[0], 0, "new");
  CHECK(test.reader.read(test.files[0]) == "old");
  test.finish_next_poll();
  CHECK(test.reader.read(test.files[0]) == "new");
  CHECK(!test.asks_about(test.files[1]));
  test.finish_next_poll();
  CHECK(!test.asks_about(test.files[0]));
}

TEST_CASE("a client's own change shows at once, and no poll invalidates it") {
  Polling test;
  test.reader.write(test.files[0], 0, "new");
  CHECK(test.reader.read(test.files[0]) == "new");
  test.finish_next_poll();
  CHECK(!test.asks_about(test.files[0]));
}

TEST_CASE("changes to one file take one place in the invalidation buffer") {
  Polling test(with_buffer(2));
  for (int round = 0; round < 20; ++round) {
    test.writer.write(test.files[0], 0, "new");
    test.writer.write(test.files[1], 0, "new");
  }
  test.finish_next_poll();
  CHECK(!test.asks_about(test.files[2]));
  CHECK(test.reader.read(test.files[0]) == "new");
  CHECK(test.reader.read(test.files[1]) == "new");
}

TEST_CASE("an overflow of the buffer invalidates all attributes, and keeps unchanged data") {
  Polling test(with_buffer(2), 4);
  for (size_t index = 0; index < 3; ++index) test.writer.write(test.files[index], 0, "new");
  test.finish_next_poll();
  CHECK(test.asks_about(test.files[3]));
  const uint64_t reads = test.client.calls("READ");
  CHECK(test.reader.read(test.files[3]) == "old");
  CHECK(test.client.calls("READ") == reads);
  for (size_t index = 0; index < 3; ++index) CHECK(test.reader.read(test.files[index]) == "new");
  test.finish_next_poll();
  CHECK(!test.asks_about(test.files[3]));
}

TEST_CASE("a client polls again at once while the server has more than one reply holds", "[large]") {
  constexpr size_t kChanged = 2 * 1024 + 1;
  WorldOptions options = session(Model::polling);
  options.path.round_trip = 2ms;
  options.server.terms.polling = {.interval = 10min, .max_interval = 10min};
  Polling test(options, kChanged + 1);
  const uint64_t polls = test.polls();
  for (size_t index = 0; index < kChanged; ++index) test.writer.set(test.files[index], {.size = 1});
  REQUIRE(test.polls() == polls);

  test.finish_next_poll();
  CHECK(test.polls() - polls == 3);
  CHECK(!test.asks_about(test.files.back()));
  CHECK(std::ranges::count(test.files, 1, [&](const Handle& file) { return test.reader.stat(file).size; }) == kChanged);
}

TEST_CASE("a restart of the server, which loses the buffers, invalidates all attributes") {
  Polling test;
  test.writer.write(test.files[0], 0, "new");
  test.world.server().crash_and_restart(GENERATE(Crash::process, Crash::machine));
  wait_out_promise(test.world);
  CHECK(test.asks_about(test.files[1]));
  CHECK(test.reader.read(test.files[0]) == "new");
  test.finish_next_poll();
  CHECK(!test.asks_about(test.files[1]));
}

TEST_CASE("a restarted client sees what changed while it was down, and what it had polled but not saved") {
  Polling test;
  test.writer.write(test.files[0], 0, "new");
  test.begin_next_poll();
  test.world.run_for(50ms);
  test.client.crash(GENERATE(Crash::process, Crash::machine));
  test.writer.write(test.files[1], 0, "new");
  wait_out_promise(test.world);
  test.client.start();
  CHECK(test.reader.read(test.files[0]) == "new");
  CHECK(test.reader.read(test.files[1]) == "new");
}

TEST_CASE("after a partition a client catches up from its buffer, unless that has wrapped") {
  const bool wraps = GENERATE(false, true);
  Polling test(with_buffer(wraps ? 1 : 2));
  test.client.path().cut(GENERATE(Cut::reset, Cut::silent));
  test.writer.write(test.files[0], 0, "new");
  test.writer.write(test.files[1], 0, "new");
  test.world.run_for(10 * kInterval);
  test.client.path().restore();
  CHECK(test.reader.read(test.files[0]) == "new");
  CHECK(test.reader.read(test.files[1]) == "new");
  test.finish_next_poll();
  CHECK(test.asks_about(test.files[2]) == wraps);
}

TEST_CASE("polls back off to max_interval while nothing changes, and speed up after a change") {
  WorldOptions options = session(Model::polling);
  options.server.terms.polling = {.interval = 2s, .max_interval = 32s};
  Polling test(options);
  const auto next_gap = [&] {
    const Instant start = test.world.runtime().now();
    test.begin_next_poll();
    return to_seconds(test.world.runtime().now() - start);
  };
  test.world.run_for(5min);
  test.begin_next_poll();
  const double idle = next_gap();
  CHECK(idle > 24);
  CHECK(idle <= 32);

  test.world.run_for(1s);
  test.writer.write(test.files[0], 0, "new");
  test.begin_next_poll();
  const std::array gaps{next_gap(), next_gap(), next_gap()};
  CHECK(gaps[0] < 2.1);
  CHECK(gaps[1] > 1.5 * gaps[0]);
  CHECK(gaps[2] > 1.5 * gaps[1]);
}

TEST_CASE("an invalidation whose reply was lost is sent again") {
  Polling test;
  test.writer.write(test.files[0], 0, "new");
  test.client.path().cut(Cut::replies);
  test.finish_next_poll();
  test.client.path().cut(Cut::reset);
  test.client.path().restore();
  test.finish_next_poll();
  CHECK(test.reader.read(test.files[0]) == "new");
  CHECK(!test.asks_about(test.files[1]));
}

TEST_CASE("cached reads go on through a cut until a poll is overdue, and then wait") {
  Polling test;
  test.client.path().cut(GENERATE(Cut::reset, Cut::silent));
  test.writer.write(test.files[0], 0, "new");
  CHECK(test.reader.read("0") == "old");

  wait_out_promise(test.world);
  const auto read = test.reader.begin(ReadArgs{test.files[0], 0, 100});
  const auto lookup = test.reader.begin(LookupArgs{test.reader.root(), "1"});
  test.world.run_for(5min);
  CHECK(!read->has_value());
  CHECK(!lookup->has_value());
  test.client.path().restore();
  CHECK(test.world.finish(read).data.view() == "new");
  CHECK(test.world.finish(lookup).file == test.files[1]);
}

// A slow path holds a large file's data in the server's queue, where the reply to a poll overtakes it.
TEST_CASE("a reply that crosses an invalidation is not cached") {
  WorldOptions options = session(Model::polling);
  options.server.terms.polling = {.interval = 2s, .max_interval = 2s};
  Polling test(options);
  put_old(test.world, "large", pattern(2 * MiB));
  const Handle file = test.reader.open("large");
  test.client.path().shape.bits_per_second = 2'000'000;
  const auto first = test.reader.begin(ReadArgs{file, 0, MiB});
  test.world.run_for(GENERATE(100ms, 1500ms, 3900ms));
  REQUIRE(!first->has_value());
  test.writer.write(file, 0, pattern(2 * MiB, 1));
  CHECK(test.world.finish(first).ok());
  test.world.run_for(30s);
  CHECK(same(test.reader.read(file), pattern(2 * MiB, 1)));
}

// The window is a few milliseconds wide, so sweep a lookup and a create across the moment of a poll.
TEST_CASE("a missing name that crosses an invalidation is not cached") {
  WorldOptions options = session(Model::polling);
  options.origin.delay = 900us;
  Polling test(options);
  test.begin_next_poll();
  const Instant first = test.world.runtime().now();
  test.begin_next_poll();
  const Duration period = test.world.runtime().now() - first;

  for (int step = 0; step < 100; ++step) {
    const std::string name = "new" + std::to_string(step);
    test.begin_next_poll();
    test.world.run_for(period - step * 100us);
    const auto created = test.writer.begin(CreateArgs{test.writer.root(), name});
    const auto missed = test.reader.begin(LookupArgs{test.reader.root(), name});
    REQUIRE(test.world.finish(created).ok());
    wait_out_promise(test.world);
    REQUIRE(missed->has_value());
    REQUIRE(test.reader.sees(name));
  }
}

}  // namespace
}  // namespace tailorfs::sim
