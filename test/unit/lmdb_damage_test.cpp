// Damage to the file of a table.
#include <fcntl.h>
#include <lmdb.h>
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/lsan_interface.h>
#endif
#include <sys/resource.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <random>

#include "common/base/bytes.h"
#include "common/base/log.h"
#include "common/base/pack.h"
#include "common/base/unique_fd.h"
#include "common/storage/lmdb_records.h"
#include "common/storage/lmdb_table.h"
#include "common/storage/memory_faults.h"
#include "sessions/os/small_file.h"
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

void flip_bit(const std::string& path, size_t bit) {
  const UniqueFd file(open(path.c_str(), O_RDWR));
  char byte = 0;
  REQUIRE(pread(file.get(), &byte, 1, bit / 8) == 1);
  byte ^= char(1 << bit % 8);
  REQUIRE(pwrite(file.get(), &byte, 1, bit / 8) == 1);
}

void overwrite(const std::string& path, size_t offset, std::string_view bytes) {
  const UniqueFd file(open(path.c_str(), O_WRONLY));
  REQUIRE(pwrite(file.get(), bytes.data(), bytes.size(), offset) == static_cast<ssize_t>(bytes.size()));
}

TEST_CASE("a table that has grown and shrunk in many commits is never taken for damaged") {
  const TempDir dir;
  const std::string path = dir / "table";
  std::mt19937 random(1);
  Entries entries;
  const std::unique_ptr<Table> table = std::move(*open_lmdb_table(path));
  for (int commit = 0; commit < 120; ++commit) {
    REQUIRE(entries_of(**open_lmdb_table(path)) == entries);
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
#ifdef __SANITIZE_ADDRESS__
  const __lsan::ScopedDisabler leaks;  // A fault inside LMDB abandons the transaction that it was making.
#endif
  const TempDir dir;
  const std::string path = dir / "table";
  std::mt19937 random(2);
  Entries entries;
  for (int commit = 0; commit < 5; ++commit) change_at_random(**open_lmdb_table(path), entries, random, 150);
  const size_t size = std::filesystem::file_size(path);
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
      return true;
    };
    REQUIRE(table.error().code == EBADMSG);
    REQUIRE(salvage_lmdb_table(path, look));
    REQUIRE_FALSE(is_invented);
  };
  const auto flip = [&](size_t bit) { flip_bit(path, bit); };

  // Half of the bits lie near the start of a block of 4 KiB.
  for (int round = 0; round < 3000; ++round) {
    const size_t bit = round % 2 == 0 ? random() % (size * 8) : random() % (size / 4096) * 4096 * 8 + random() % 1200;
    CAPTURE(bit);
    flip(bit);
    check_table();
    flip(bit);
  }
  CHECK(refusals > 300);
  // Somewhere in the first blocks, LMDB says which commit is the latest.
  for (const size_t block : {0, 1}) {
    for (size_t bit = block * 4096 * 8; bit < (block * 4096 + 256) * 8; ++bit) {
      CAPTURE(bit);
      flip(bit);
      check_table();
      flip(bit);
    }
  }
  for (size_t at = 0; at < size; at += 4096) {
    CAPTURE(at);
    const std::string block = read_file(path, size)->substr(at, 4096);
    overwrite(path, at, std::string(4096, 0));
    check_table();
    overwrite(path, at, block);
  }
  for (size_t left = size; left > 0;) {
    std::filesystem::resize_file(path, left -= std::min<size_t>(left, 1500));
    check_table();
  }
}

// Too large for the checks at its opening.
class LargeTable {
 public:
  enum class Fate : uint8_t { unharmed, misled, refused, stopped, crashed };

  LargeTable() {
    for (int number = 0; number < 1500; ++number) entries_[pack('k', uint32_t(random()))] = std::string(300, 'a');
    const std::unique_ptr<Table> table = std::move(*open_lmdb_table(path));
    // Each commit leaves older versions of all records behind.
    for (const char letter : {'b', 'c', 'd'}) {
      for (auto& [key, value] : entries_) value.front() = letter;
      REQUIRE(table->apply(Table::Batch(entries_.begin(), entries_.end())));
      table->refresh();
    }
    sound = *read_file(path, 100 * MiB);
  }

  // Has another process use the table, and then mends it.
  Fate use_and_mend(bool writes) {
    const pid_t child = fork();
    if (child == 0) _exit(static_cast<int>(use(writes)));
    int status = 0;
    REQUIRE(waitpid(child, &status, 0) == child);
    Fate fate = static_cast<Fate>(WEXITSTATUS(status));
    if (WIFSIGNALED(status)) {
      const bool is_refused = open_lmdb_table(path).error().code == EBADMSG;
      fate = WTERMSIG(status) == SIGABRT && is_refused ? Fate::stopped : Fate::crashed;
    }
    std::filesystem::remove(path + ".damaged");
    std::filesystem::remove(path + ".commit");
    std::filesystem::resize_file(path, sound.size());
    overwrite(path, 0, sound);
    return fate;
  }

 private:
  TempDir dir_;
  Entries entries_;

 public:
  const std::string path = dir_ / "table";
  std::mt19937 random{3};
  std::string sound;

 private:
  Fate use(bool writes) {
    for (const int signal : {SIGABRT, SIGSEGV, SIGBUS, SIGFPE}) std::signal(signal, SIG_DFL);
    const rlimit none{};
    setrlimit(RLIMIT_CORE, &none);
    alarm(60);
    log::set_level(log::Level::off);
    const FaultCatcher catcher;
    const Result<std::unique_ptr<Table>> opened = open_lmdb_table(path);
    if (!opened) return opened.error().code == EBADMSG ? Fate::refused : Fate::crashed;
    Table& table = **opened;
    if (writes) {
      Table::Batch batch;
      for (auto& [key, value] : entries_) {
        if (random() % 4 == 0) batch[key] = value = "changed";
      }
      if (!table.apply(batch)) return Fate::crashed;
      table.refresh();
    }
    // Either way of reading must notice by itself.
    if (random() % 2 == 0) return entries_of(table) == entries_ ? Fate::unharmed : Fate::misled;
    const auto is_right = [&](const auto& entry) { return table.get(entry.first) == entry.second; };
    return std::ranges::all_of(entries_, is_right) ? Fate::unharmed : Fate::misled;
  }
};

TEST_CASE("damage deep in a large table ends its user before a wrong answer, and the next opening refuses it",
          "[unsanitized]") {
  using Fate = LargeTable::Fate;
  LargeTable table;
  const size_t blocks = table.sound.size() / 4096;
  std::map<Fate, int> fates;
  for (int round = 0; round < 240; ++round) {
    const size_t at = (2 + table.random() % (blocks - 2)) * 4096;
    CAPTURE(round, at);
    if (round % 8 == 0) {
      overwrite(table.path, at, std::string(4096, 0));
    } else if (round % 8 == 1) {
      overwrite(table.path, at, table.sound.substr(table.random() % blocks * 4096, 4096));
    } else {
      flip_bit(table.path, at * 8 + table.random() % (round % 8 == 2 ? 4096 * 8 : 256));
    }
    const Fate fate = table.use_and_mend(/*writes=*/round % 3 == 0);
    REQUIRE(fate != Fate::misled);
    REQUIRE(fate != Fate::crashed);
    ++fates[fate];
  }
  CHECK(fates[Fate::stopped] > 5);
}

TEST_CASE("a block that a disk has failed to write does not bring back older records") {
  const TempDir dir;
  const std::string path = dir / "table";
  Entries entries;
  std::string before;
  for (int commit = 0; commit < 8; ++commit) {
    if (commit > 0) before = *read_file(path, MiB);
    for (int number = 0; number < 100; ++number) entries[std::to_string(number)] = std::string(100, char('a' + commit));
    REQUIRE((*open_lmdb_table(path))->apply(Table::Batch(entries.begin(), entries.end())));
  }
  const std::string after = *read_file(path, MiB);
  int refusals = 0;
  for (size_t at = 0; at < before.size(); at += 4096) {
    CAPTURE(at);
    overwrite(path, at, before.substr(at, 4096));
    const auto table = open_lmdb_table(path);
    REQUIRE((table ? entries_of(**table) == entries : table.error().code == EBADMSG));
    refusals += table ? 0 : 1;
    overwrite(path, at, after.substr(at, 4096));
  }
  CHECK(refusals > 3);
}

// As the first release commits: with checksums and the commit's number, and without sums.
void commit_as_first_release(const std::string& path, const Entries& entries) {
  MDB_env* environment = nullptr;
  MDB_txn* writer = nullptr;
  MDB_dbi table = 0;
  REQUIRE(mdb_env_create(&environment) == 0);
  REQUIRE(mdb_env_set_mapsize(environment, 64 * MiB) == 0);
  REQUIRE(mdb_env_open(environment, path.c_str(), MDB_NOSUBDIR | MDB_NOLOCK, 0600) == 0);
  REQUIRE(mdb_txn_begin(environment, nullptr, 0, &writer) == 0);
  REQUIRE(mdb_dbi_open(writer, nullptr, 0, &table) == 0);
  const LmdbRecords::DamageHandler fail = [](const char* symptom) { FAIL(symptom); };
  const LmdbRecords records(writer, table, fail);
  for (const auto& [key, value] : entries) REQUIRE(records.put(key, value) == 0);
  REQUIRE(records.put({"\0", 1}, pack(uint64_t{mdb_txn_id(writer)})) == 0);
  REQUIRE(records.commit() == 0);
  mdb_env_close(environment);
}

TEST_CASE("a table that the first release has changed is checked whole, and gets new sums") {
  const TempDir dir;
  const std::string path = dir / "table";
  std::mt19937 random(4);
  Entries entries;
  for (int round = 0; round < 3; ++round) {
    Entries added;
    for (int number = 0; number < 600; ++number) added[std::to_string(random())] = std::string(500, 'v');
    added["the last"] = "round " + std::to_string(round);
    commit_as_first_release(path, added);
    for (const auto& [key, value] : added) entries[key] = value;

    const size_t bit = read_file(path, 64 * MiB)->find(added["the last"]) * 8;
    flip_bit(path, bit);
    CHECK(open_lmdb_table(path).error().code == EBADMSG);
    flip_bit(path, bit);
    REQUIRE(entries_of(**open_lmdb_table(path)) == entries);
    change_at_random(**open_lmdb_table(path), entries, random, 100);
    REQUIRE(entries_of(**open_lmdb_table(path)) == entries);
  }
}

}  // namespace
}  // namespace tailorfs::test
