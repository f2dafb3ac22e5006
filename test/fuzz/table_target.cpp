// The checks at the opening of a small table. No fuzzer would build one, so the input says how a sound one is damaged.
#include "common/storage/lmdb_table.h"
#include "sessions/os/small_file.h"
#include "test/fuzz/input.h"
#include "test/fuzz/input_file.h"
#include "test/fuzz/targets.h"
#include "test/support/temp_dir.h"

namespace tailorfs::fuzz {
namespace {

// Each key has but one value, so that an entry from an older commit is no invention.
std::string value_for(std::string_view key) { return std::string(key.ends_with("77") ? 6000 : 60, key.back()); }

Result<void> change_every(Table& table, size_t step, bool erases) {
  Table::Batch batch;
  for (size_t number = 0; number < 200; number += step) {
    const std::string key = std::to_string(number);
    batch[key] = erases ? std::nullopt : std::optional(value_for(key));
  }
  Result<void> applied = table.apply(batch);
  table.refresh();
  return applied;
}

// With a branch, overflow pages and free pages.
std::string sound_table() {
  const test::TempDir folder;
  const std::unique_ptr<Table> table = std::move(*open_lmdb_table(folder / "table"));
  check(change_every(*table, 1, false) && change_every(*table, 3, true), "the table takes changes");
  return *read_file(folder / "table", MiB);
}

}  // namespace

// Each step is a page, an offset and the bytes to put there. With no bytes, the file ends there.
void table_file(std::string_view bytes) {
  static const std::string sound = sound_table();
  std::string damaged = sound;
  for (Input input(bytes); !input.rest().empty() && !damaged.empty();) {
    size_t at = input.byte() * (4 * KiB);
    at += input.byte() % 16 * size_t{256};
    at = (at + input.byte()) % damaged.size();
    const std::string_view patch = input.part(1).substr(0, damaged.size() - at);
    damaged.replace(at, patch.empty() ? std::string::npos : patch.size(), patch);
  }

  const InputFile file(damaged);
  const Result<std::unique_ptr<Table>> opened = open_lmdb_table(file.path());
  if (!opened) return check(damaged != sound, "a sound table opens");
  Table& table = **opened;
  size_t entries = 0;
  table.scan("", [&](std::string_view key, std::string_view value) {
    check(value == value_for(key) && table.get(key) == value, "each entry was stored, and can be found");
    ++entries;
    return true;
  });
  // The file has no note of its last commit, so the one before may take over.
  check(entries == 133 || entries == 200, "no entry has vanished");
}

}  // namespace tailorfs::fuzz
