#include "common/storage/key_value_store.h"

#include <random>

#include "common/async/event_loop.h"
#include "common/storage/local_disk.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

Task<void> sync_quietly(KeyValueStore* store) { std::ignore = co_await store->sync(); }

TEST_CASE("a store reads like a sorted map while its changes are pending, committing and saved") {
  EventLoop loop;
  const TempDir dir;
  auto disk = open_local_disk(dir.path());
  auto store = std::move(*KeyValueStore::open(loop, **disk, "db", 1));
  std::map<std::string, std::string> model;
  std::mt19937 random(1);
  const auto some_key = [&] { return std::string{char('a' + random() % 3), char('a' + random() % 20)}; };
  Scope syncs;

  for (int step = 0; step < 5000; ++step) {
    const std::string key = some_key();
    if (const auto choice = random() % 100; choice < 55) {
      store->put(key, model[key] = std::to_string(step));
    } else if (choice < 95) {
      store->erase(key);
      model.erase(key);
    } else if (choice < 98) {
      syncs.spawn(sync_quietly(store.get()));
      run_ready();
    } else {
      loop.run(syncs.join());
    }

    const std::string from = some_key();
    const size_t limit = 1 + random() % 12;
    std::vector<std::pair<std::string, std::string>> expected;
    for (auto next = model.lower_bound(from); next != model.end() && next->first[0] == from[0]; ++next) {
      if (expected.size() < limit) expected.emplace_back(*next);
    }
    std::vector<std::pair<std::string, std::string>> found;
    for (const auto& entry : store->scan(from.substr(0, 1), from, limit)) found.emplace_back(entry.key, entry.value);
    REQUIRE(found == expected);
    REQUIRE(store->get(from).has_value() == model.contains(from));
  }
}

TEST_CASE("a store keeps what was synced, and refuses another format") {
  EventLoop loop;
  const TempDir dir;
  auto disk = open_local_disk(dir.path());
  {
    auto store = std::move(*KeyValueStore::open(loop, **disk, "db", 2));
    store->put("kept", "yes");
    REQUIRE(loop.run(store->sync()));
  }
  CHECK(KeyValueStore::open(loop, **disk, "db", 1).error().message.find("has format 2") != std::string::npos);
  CHECK((*KeyValueStore::open(loop, **disk, "db", 2))->get("kept") == "yes");
}

TEST_CASE("a folder has one owner at a time") {
  const TempDir dir;
  const auto first = open_local_disk(dir.path());
  REQUIRE(first);
  CHECK(open_local_disk(dir.path()).error().code == EBUSY);
}

}  // namespace
}  // namespace tailorfs::test
