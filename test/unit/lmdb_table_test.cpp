// A table whose file outgrows its map, or whose commits fail at their very end.
#include "common/storage/lmdb_table.h"

#include <fcntl.h>

#include <filesystem>

#include "common/base/bytes.h"
#include "common/base/unique_fd.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

// LMDB ends a commit with a write through a descriptor of its own, which has O_DSYNC. From now on that finds the disk
// full.
void fail_ends_of_commits(const std::string& path) {
  const UniqueFd full(open("/dev/full", O_WRONLY | O_CLOEXEC));
  int replaced = 0;
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd")) {
    const int fd = std::stoi(entry.path().filename());
    std::error_code other;
    if (std::filesystem::equivalent(entry, path, other) && (fcntl(fd, F_GETFL) & O_DSYNC) != 0)
      replaced += dup2(full.get(), fd) == fd ? 1 : 0;
  }
  REQUIRE(replaced == 1);
}

Result<void> commit_to(Table& table, const Table::Batch& batch) {
  Result<void> applied = table.apply(batch);
  table.refresh();
  return applied;
}

TEST_CASE("a table stays with its file when that is moved while its map grows") {
  const TempDir dir;
  const std::unique_ptr<Table> table = std::move(*open_lmdb_table(dir / "table"));
  REQUIRE(commit_to(*table, {{"first", "kept"}}));
  std::filesystem::rename(dir / "table", dir / "moved");
  REQUIRE(commit_to(*table, {{"large", std::string(12 * MiB, 'x')}}));
  CHECK(table->get("first") == "kept");
  CHECK(!std::filesystem::exists(dir / "table"));
}

TEST_CASE("a table takes commits again after one has failed at its very end") {
  const TempDir dir;
  const std::string path = dir / "table";
  const std::unique_ptr<Table> table = std::move(*open_lmdb_table(path));
  for (int round = 0; round < 20; ++round) {
    const std::string text = std::to_string(round);
    REQUIRE(commit_to(*table, {{"kept", text}}));
    fail_ends_of_commits(path);
    REQUIRE(table->apply({{"failed", text}}).error().code == ENOSPC);
    REQUIRE(table->get("kept") == text);
    table->refresh();
    REQUIRE(table->get("kept") == text);
    REQUIRE_FALSE(table->get("failed"));
  }
  REQUIRE(commit_to(*table, {{"last", ""}}));
  CHECK((*open_lmdb_table(path))->get("kept") == "19");
}

TEST_CASE("a table whose last commit has failed at its very end is not taken for damaged") {
  const TempDir dir;
  const std::string path = dir / "table";
  for (int round = 0; round < 12; ++round) {
    const Result<std::unique_ptr<Table>> table = open_lmdb_table(path);
    CAPTURE(round, table.error().message);
    REQUIRE(table);
    REQUIRE((*table)->get("kept").value_or("-1") == std::to_string(round - 1));
    for (int commit = 0; commit <= round % 3; ++commit) REQUIRE(commit_to(**table, {{"kept", std::to_string(round)}}));
    fail_ends_of_commits(path);
    REQUIRE_FALSE((*table)->apply({{"kept", "failed"}}));
  }
}

TEST_CASE("a table grows to many times its first size, while what was read from it stays valid") {
  const TempDir dir;
  const std::unique_ptr<Table> table = std::move(*open_lmdb_table(dir / "table"));
  REQUIRE(commit_to(*table, {{"first", "value"}}));
  for (const size_t size : {5, 5, 30}) {
    const std::string key = std::to_string(table->file_bytes());
    const std::optional<std::string_view> view = table->get("first");
    REQUIRE(table->apply({{key, std::string(size * MiB, 'x')}}));
    CHECK(view == "value");
    table->refresh();
    CHECK(table->get(key).value().size() == size * MiB);
  }
  CHECK((*open_lmdb_table(dir / "table"))->live_bytes() > 40 * MiB);
}

}  // namespace
}  // namespace tailorfs::test
