#include "proxy-server/sharing/validity_map.h"

#include <set>

#include "test/support/catch.h"

namespace tailorfs {
namespace {

struct MapOfOneFile {
  using Holders = std::set<uint64_t>;

  // Versions are numbered in the order in which the server sees them.
  static Attributes state(uint64_t version, uint64_t size = 4 * kBlockSize) {
    return {.size = size, .version = Version{version}, .seen = Timestamp{version}};
  }
  void join(uint64_t client, uint64_t version, uint64_t block,
            ValidityMap::Source source = ValidityMap::Source::elsewhere) {
    map.join(file, state(version), block, ClientId{client}, source);
  }
  void write(uint64_t client, uint64_t from_version, ByteRange range) {
    map.commit(file, {ClientId{client}, Wcc::Before::of(state(from_version)), state(from_version + 1), {}, {range}});
  }
  Holders holders(uint64_t version, uint64_t block) {
    Holders found;
    if (const ValidityMap::Block* known = map.find(file, Version{version}, block)) {
      for (const ClientId holder : known->holders) found.insert(static_cast<uint64_t>(holder));
    }
    found.erase(0);
    return found;
  }

  Handle file = Handle::copy_of("file");
  Holders absent{0};
  ValidityMap map{100, [this](ClientId client) { return !absent.contains(static_cast<uint64_t>(client)); }};
};

TEST_CASE_METHOD(MapOfOneFile, "a copy joins the validity map by block, and only for its version") {
  join(1, 1, 0);
  join(2, 1, 0);
  join(2, 1, 0);
  join(2, 1, 3);
  CHECK(holders(1, 0) == Holders{1, 2});
  CHECK(holders(1, 1).empty());
  CHECK(holders(1, 3) == Holders{2});
  CHECK(holders(2, 0).empty());
}

TEST_CASE_METHOD(MapOfOneFile, "a later version empties the validity map, and a late reply does not bring one back") {
  join(1, 1, 0);
  join(2, 2, 1);
  join(3, 1, 0);
  CHECK(holders(1, 0).empty());
  CHECK(holders(2, 0).empty());
  CHECK(holders(2, 1) == Holders{2});
}

TEST_CASE_METHOD(MapOfOneFile, "the store of a huge file of holes leaves other files in the validity map") {
  join(1, 1, 0);
  const Handle huge = Handle::copy_of("huge");
  map.commit(huge, {ClientId{2}, Wcc::Before::of(state(1)), state(2, 1024 * GiB), 0, {{0, 1024 * GiB}}, 10});
  CHECK(holders(1, 0) == Holders{1});
  CHECK(map.find(huge, Version{2}, 9) != nullptr);
  CHECK(map.find(huge, Version{2}, 10) == nullptr);
}

TEST_CASE_METHOD(MapOfOneFile, "a writer stays the sole holder only if nobody else has committed since it read") {
  for (const uint64_t client : {1, 2}) join(client, 1, 0);
  join(2, 1, 1);
  map.set_hashes(file, state(1), 0, ValidityMap::Hashes::of("old"));
  write(1, 1, {0, 1});
  CHECK(holders(2, 0) == Holders{1});
  CHECK(holders(2, 1).empty());
  CHECK(!map.find(file, Version{2}, 0)->hashes);

  write(2, 2, {1, 2});
  CHECK(holders(3, 0).empty());
}

TEST_CASE_METHOD(MapOfOneFile, "a reader between two writes of one client leaves the validity map with the second") {
  write(1, 1, {0, kBlockSize});
  join(2, 2, 0);
  write(1, 2, {0, 1});
  CHECK(holders(3, 0) == Holders{1});
}

TEST_CASE_METHOD(MapOfOneFile, "a writer holds the blocks that it wrote in full, and none that it cut off") {
  write(1, 1, {kBlockSize - 1, 3 * kBlockSize + 1});
  CHECK(holders(2, 0).empty());
  CHECK(holders(2, 1) == Holders{1});
  CHECK(holders(2, 2) == Holders{1});
  CHECK(holders(2, 3).empty());

  map.commit(file, {ClientId{1}, Wcc::Before::of(state(2)), state(3, kBlockSize + 1), kBlockSize + 1, {}});
  CHECK(holders(3, 1) == Holders{1});
  CHECK(holders(3, 2).empty());
}

TEST_CASE_METHOD(MapOfOneFile, "a block's holders are the last one that the server served, and the newest others") {
  join(1, 1, 0, ValidityMap::Source::server);
  for (uint64_t client = 2; client <= 9; ++client) join(client, 1, 0);
  CHECK(holders(1, 0) == Holders{1, 7, 8, 9});
  join(8, 1, 0, ValidityMap::Source::server);
  for (uint64_t client = 10; client <= 19; ++client) join(client, 1, 0);
  CHECK(holders(1, 0) == Holders{8, 17, 18, 19});
}

TEST_CASE_METHOD(MapOfOneFile, "a holder that is absent is the first to lose its place") {
  for (uint64_t client = 1; client <= 4; ++client) join(client, 1, 0);
  absent.insert(4);
  join(5, 1, 0);
  CHECK(holders(1, 0) == Holders{1, 2, 3, 5});
}

TEST_CASE_METHOD(MapOfOneFile, "a block that changes under its version loses its holders") {
  map.set_hashes(file, state(1), 0, ValidityMap::Hashes::of("old"));
  join(1, 1, 0);
  map.set_hashes(file, state(1), 0, ValidityMap::Hashes::of("old"));
  CHECK(holders(1, 0) == Holders{1});
  map.set_hashes(file, state(1), 0, ValidityMap::Hashes::of("new"));
  CHECK(holders(1, 0).empty());
}

TEST_CASE_METHOD(MapOfOneFile, "the validity map stays within its size, for one huge file and for many files") {
  size_t kept = 0;
  for (uint64_t block = 0; block < 1000; ++block) join(1, 1, block);
  for (uint64_t block = 0; block < 1000; ++block) kept += holders(1, block).size();
  CHECK(kept == 100);
  CHECK(holders(1, 999) == Holders{1});

  kept = 0;
  const auto handle = [](int number) { return Handle::copy_of(std::to_string(number)); };
  for (int i = 0; i < 1000; ++i) map.join(handle(i), state(1), 0, ClientId{1}, ValidityMap::Source::server);
  for (int i = 0; i < 1000; ++i) kept += map.find(handle(i), Version{1}, 0) != nullptr ? 1 : 0;
  CHECK(kept == 25);
  CHECK(holders(1, 999).empty());
}

}  // namespace
}  // namespace tailorfs
