// What keeps the unpacking of a tree short.
#include <fmt/format.h>

#include "test/sim/holding.h"

namespace tailorfs::sim {
namespace {

TEST_CASE_METHOD(Holding, "a run of copies reaches the origin unasked, and a run of touched files does not") {
  const bool are_copies = GENERATE(true, false);
  const NewTime mtime = are_copies ? NewTime{NewTime::How::given, WallTime(5s)} : NewTime{NewTime::How::server_time};
  for (int i = 0; i <= 256; ++i) {
    const Handle file = maker.create(fmt::format("work/{}", i), "text");
    maker.set(file, {.mtime = mtime});
    maker.set(file, {.mode = 0600});
  }
  world.run_for(10s);
  CHECK((world.tree().content("work/255") == "text") == are_copies);
  CHECK(!world.tree().find("work/256"));
  CHECK(client.calls("NAMES") == (are_copies ? 1 : 0));
}

TEST_CASE_METHOD(Holding, "a chown that changes nothing waits for no sync, but for that of the chmod before it") {
  const Handle file = maker.create("work/file", "text");
  const Instant start = world.runtime().now();
  maker.set(file, {.uid = kOwner.uid, .gid = kOwner.gid});
  CHECK(world.runtime().now() == start);

  const SetattrArgs chmod{file, {.mode = 0600}};
  maker.set(file, {.mode = 0640});
  maker.begin(chmod);
  REQUIRE(maker.call(chmod).ok());
  client.crash_and_restart();
  CHECK(maker.stat(file).mode == 0600);
}

TEST_CASE_METHOD(Holding, "a long run of synced changes outlasts a power cut") {
  for (int i = 0; i < 100; ++i) maker.create(fmt::format("work/{}", i), pattern(100 * i + 1, i));
  maker.begin(CreateArgs{work, "torn", FileType::regular, {.mode = 0644}});
  client.crash_and_restart();
  REQUIRE(flush());
  for (int i = 0; i < 100; ++i) CHECK(world.tree().content(fmt::format("work/{}", i)) == pattern(100 * i + 1, i));
}

}  // namespace
}  // namespace tailorfs::sim
