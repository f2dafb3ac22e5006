// Damage to the file of a table.
#include "common/storage/lmdb_file.h"

#include <fcntl.h>
#include <sys/resource.h>

#include <filesystem>
#include <random>

#include "common/base/unique_fd.h"
#include "common/storage/lmdb_table.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

using Entries = std::map<std::string, std::string>;

// With keys and values of all sizes.
void change_at_random(Table& table, Entries& entries, std::mt19937& random, size_t keys) {
  Table::Batch batch;
  for (size_t changes = 1 + random() % keys; changes > 0; --changes) {
    const size_t number = random() % keys;
    const std::string key = std::to_string(number) + std::string(number * number % 200, 'k');
    if (random() % 3 == 0) {
      batch[key].reset();
      entries.erase(key);
    } else {
      batch[key] = entries[key] = std::string(random() % (random() % 30 == 0 ? 10'000 : 100), char(random()));
    }
  }
  REQUIRE(table.apply(batch));
  table.refresh();
}

Entries entries_of(Table& table) {
  Entries entries;
  table.scan("", [&](std::string_view key, std::string_view value) { return entries.emplace(key, value).second; });
  return entries;
}

TEST_CASE("a table that has grown and shrunk in many commits is never taken for damaged") {
  const TempDir dir;
  const std::string path = dir / "table";
  std::mt19937 random(1);
  Entries entries;
  const std::unique_ptr<Table> table = std::move(*open_lmdb_table(path));
  for (int commit = 0; commit < 120; ++commit) {
    size_t count = 0;
    REQUIRE(lmdb_file::inspect(path, [&](std::string_view /*key*/, std::string_view /*value*/) { ++count; }));
    REQUIRE(count == entries.size());
    change_at_random(*table, entries, random, commit % 10 == 0 ? 8000 : 100);
    if (commit % 40 != 38) continue;
    Table::Batch all;
    for (const auto& [key, value] : std::exchange(entries, {})) all[key];
    REQUIRE(table->apply(all));
    table->refresh();
  }
}

TEST_CASE("a table that could not be made for lack of space is made once there is room") {
  const TempDir dir;
  const std::string path = dir / "table";
  rlimit usual{};
  REQUIRE(getrlimit(RLIMIT_FSIZE, &usual) == 0);
  const rlimit one_page{4096, usual.rlim_max};
  REQUIRE(setrlimit(RLIMIT_FSIZE, &one_page) == 0);
  const auto cramped = open_lmdb_table(path);
  REQUIRE(setrlimit(RLIMIT_FSIZE, &usual) == 0);
  REQUIRE(cramped.error().code == ENOSPC);

  const auto table = open_lmdb_table(path);
  CAPTURE(table.error().message);
  REQUIRE(table);
  CHECK(entries_of(**table).empty());
}

TEST_CASE("a table with a flipped bit or a cut-off end is refused, or else is as it was") {
  const TempDir dir;
  const std::string path = dir / "table";
  std::mt19937 random(2);
  Entries entries;
  for (int commit = 0; commit < 5; ++commit) change_at_random(**open_lmdb_table(path), entries, random, 150);
  const size_t size = std::filesystem::file_size(path);
  const UniqueFd file(open(path.c_str(), O_RDWR));
  size_t refusals = 0;
  const auto check_table = [&] {
    const auto table = open_lmdb_table(path);
    if (table) {
      REQUIRE(entries_of(**table) == entries);
      REQUIRE(std::ranges::all_of(entries, [&](const auto& entry) { return (*table)->get(entry.first).has_value(); }));
      return;
    }
    ++refusals;
    bool is_invented = false;
    const auto look = [&](std::string_view key, std::string_view value) {
      // A damaged page number can lead to an older value.
      is_invented = is_invented || key.empty() || value.find_first_not_of(value.substr(0, 1)) != std::string::npos;
    };
    REQUIRE(lmdb_file::inspect(path, look).error().code == EBADMSG);
    REQUIRE_FALSE(is_invented);
  };
  const auto flip = [&](size_t bit) {
    char byte = 0;
    REQUIRE(pread(file.get(), &byte, 1, bit / 8) == 1);
    byte ^= char(1 << bit % 8);
    REQUIRE(pwrite(file.get(), &byte, 1, bit / 8) == 1);
  };

  // Half of the bits lie in the heads of pages.
  for (int round = 0; round < 3000; ++round) {
    const size_t bit = round % 2 == 0 ? random() % (size * 8) : random() % (size / 4096) * 4096 * 8 + random() % 1200;
    CAPTURE(bit);
    flip(bit);
    check_table();
    flip(bit);
  }
  CHECK(refusals > 300);
  // The numbers of the two commits, which decide which tree counts.
  for (const size_t byte : {144, 4096 + 144}) {
    for (size_t bit = byte * 8; bit < byte * 8 + 8; ++bit) {
      CAPTURE(bit);
      flip(bit);
      check_table();
      flip(bit);
    }
  }
  for (size_t left = size; left > 0;) {
    std::filesystem::resize_file(path, left -= std::min<size_t>(left, 1500));
    check_table();
  }
}

}  // namespace
}  // namespace tailorfs::test
