// What a program waits for goes before transfers in the background.
#include "test/sim/tree_scenario.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("a miss overtakes the first reads of a stream") {
  WorldOptions options = session(Model::delegation);
  options.path.bits_per_second = 100'000'000;
  Trees test(options);
  for (const char* name : {"stream", "aside"}) test.world.tree().put(name, noise(8 * MiB, name));
  test.world.run_for(3s);
  const Handle stream = test.user.open("stream");
  const Handle aside = test.user.open("aside");
  const ReadArgs first{stream, 0, MiB};
  test.world.begin(test.client.proxy().files().call(Caller{kOwner}, first));
  test.world.run_for(GENERATE(1ms, 60ms, 120ms));
  const Cost cost = test.cost_of([&] { REQUIRE(test.user.call(ReadArgs{aside, 4 * MiB, 100}).ok()); });
  CHECK(cost.round_trips < 3.5);
}

TEST_CASE("on a thin link a miss waits for a few blocks of a stream, however large its reads are") {
  WorldOptions options = session(Model::delegation);
  options.path.bits_per_second = 4'000'000;
  Trees test(options);
  test.world.tree().put("stream", noise(8 * MiB, "stream"));
  test.world.run_for(3s);
  const Handle stream = test.user.open("stream");
  Duration slowest{};
  for (uint64_t at = 0; at < 8 * MiB; at += MiB) {
    const ReadArgs next{stream, at, MiB};
    const auto read = test.world.begin(test.client.proxy().files().call(Caller{kOwner}, next));
    test.world.run_for(10ms);
    const Instant start = test.world.runtime().now();
    REQUIRE(test.user.call(FsstatArgs{stream}).ok());
    // Until then the link's rate is unknown.
    if (at >= 2 * MiB) slowest = std::max(slowest, test.world.runtime().now() - start);
    REQUIRE(test.world.finish(read).data.size() == MiB);
  }
  constexpr double kSecondsPerBlock = 8.0 * 64 * KiB / 4e6;
  CHECK(to_seconds(slowest) < 3.1 * kSecondsPerBlock);
}

TEST_CASE("a miss or a recall overtakes prefetch and flush", "[large]") {
  WorldOptions options = session(Model::delegation);
  options.client.prefetch = Prefetch::tree;
  options.path.bits_per_second = GENERATE(50'000'000, 100'000'000);
  options.client.write_back = WriteBack::data;
  options.client.flush_after = 30min;
  Trees test(options);
  test.plant("top", {3, 5, 20, 8 * KiB});  // 24 MiB.
  test.plant("aside", {.levels = 0});
  const bool flushes = GENERATE(false, true);
  CAPTURE(flushes, options.path.bits_per_second);
  User other(test.world, 1);
  test.world.client(1).options.prefetch = Prefetch::none;
  test.world.client(1).options.write_back = WriteBack::none;
  test.world.client(1).save_and_restart();
  // Another client finds the handles, since a lookup would set off a prefetch.
  std::vector<Handle> files;
  for (int index = 0; index < 8; ++index) files.push_back(other.open("aside/f" + std::to_string(index)));
  const Handle tree = other.open("top");
  test.world.client(1).path().shape = {.round_trip = 0s};
  const Handle upload =
      flushes ? test.user.call(CreateArgs{test.user.root(), "upload", FileType::regular, {.mode = 0644}}).file.value()
              : Handle();

  if (flushes) {
    test.user.write(upload, 0, noise(24 * MiB, "upload"));
    test.client.begin_flush();
  } else {
    test.names_in(tree);
  }
  const auto moved = [&] { return test.client.path().bytes_up() + test.client.path().bytes_down(); };
  const auto round_trips = [&](const std::function<void()>& work) {
    const Instant start = test.world.runtime().now();
    work();
    return to_seconds(test.world.runtime().now() - start) / to_seconds(kRoundTrip);
  };
  double slowest_miss = 0;
  double slowest_recall = 0;
  for (size_t index = 0; index < files.size(); ++index) {
    test.world.run_until([&] { return moved() > (index + 1) * 512 * KiB; });
    slowest_miss = std::max(slowest_miss, round_trips([&] { test.user.stat(files[index]); }));
    slowest_recall = std::max(slowest_recall, round_trips([&] { other.write(files[index], 0, "new"); }));
  }
  REQUIRE(moved() < 24 * MiB);
  CHECK(test.client.proxy().status().recalls == files.size());
  CHECK(slowest_miss <= 3);
  CHECK(slowest_recall <= 3);
}

}  // namespace
}  // namespace tailorfs::sim
