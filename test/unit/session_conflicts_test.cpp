#include <cerrno>
#include <filesystem>

#include "sessions/cache/conflict_folder.h"
#include "sessions/commands/commands.h"
#include "sessions/os/small_file.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

namespace fs = std::filesystem;

struct Cache {
  Cache() { fs::create_directories(dir / "cache/conflicts"); }

  Conflict add(const std::string& name, const std::string& note) const {
    REQUIRE(create_file(dir / ("cache/conflicts/" + name), "mine", 0600));
    REQUIRE(create_file(dir / ("cache/conflicts/" + name + ".note"), note, 0600));
    return *folder.find(name);
  }

  TempDir dir;
  ConflictFolder folder{dir / "cache"};
};

TEST_CASE("a conflict is listed whatever its path holds, and also when its note is damaged") {
  const Cache cache;
  const Conflict odd = cache.add("odd", "reason: why\nmissing: 0-9 20-29\npath: a\nreason: b\n");
  CHECK(odd.reason == "why");
  CHECK(odd.missing == std::vector<std::string>{"0-9", "20-29"});
  CHECK(odd.path == "a\nreason: b");
  CHECK(cache.add("whole", "reason: why\nmissing: none\npath: \n").missing.empty());
  CHECK(cache.add("torn", "rea").reason == "its note is damaged");
  CHECK(cache.folder.list()->size() == 3);
  CHECK(cache.folder.find("../conflicts/odd").error().code == ENOENT);
}

TEST_CASE("a conflict is found by its name as the list shows it") {
  const Cache cache;
  cache.add("caf\xe9\n", "reason: why\nmissing: none\npath: file\n");
  CHECK(cache.folder.find(R"(caf\xe9\x0a)")->name == "caf\xe9\n");
}

TEST_CASE("a conflict that cannot be moved is kept, and one whose copy was taken away can be dropped") {
  const Cache cache;
  const Conflict conflict = cache.add("name", "reason: why\nmissing: none\npath: file\n");
  REQUIRE(create_file(cache.dir / "taken", "theirs", 0600));
  CHECK(move_conflict(conflict, cache.dir / "taken").error().code == EEXIST);
  CHECK(*read_file(cache.dir / "taken", KiB) == "theirs");
  CHECK(move_conflict(conflict, cache.dir / "no/folder").error().code == ENOENT);
  CHECK(*read_file(conflict.copy, KiB) == "mine");

  fs::remove(conflict.copy);
  CHECK_FALSE(cache.folder.find("name")->size);
  CHECK(drop_conflict(conflict));
  CHECK(cache.folder.list()->empty());
}

TEST_CASE("neither flush nor conflicts gives an all-clear for a cache folder that no client has used") {
  const TempDir dir;
  REQUIRE(create_file(dir / "s.yaml", "session: work\nkey_file: key\nclient: {cache_dir: typo}", 0600));
  const Result<void> flushed = commands::flush({dir / "s.yaml"});
  REQUIRE_FALSE(flushed);
  CHECK(flushed.error().message.starts_with("no client has run in"));
  CHECK(commands::conflicts({dir / "s.yaml"}, {}).error().message == flushed.error().message);
}

}  // namespace
}  // namespace tailorfs::test
