// Stores whose formats have changed, with migrations that are made up for the test.
#include "common/storage/file_formats.h"
#include "common/storage/key_value_store.h"
#include "test/sim/world/memory_disk.h"
#include "test/support/holds.h"

namespace tailorfs::sim {
namespace {

// A disk whose user dies after so many steps: nothing that it asks for from then on happens.
class MortalDisk final : public Disk {
 public:
  MortalDisk(Disk& disk, int steps) : disk_(disk), steps_left_(steps) {}

  Result<void> step() { return steps_left_-- > 0 ? Result<void>() : Error{EINTR, "killed"}; }

  Result<std::shared_ptr<File>> open_file(const std::string& name, Open how) override {
    const Result<void> alive = step();
    return alive ? disk_.open_file(name, how) : alive.error();
  }
  Result<std::unique_ptr<Table>> open_table(const std::string& name) override { return disk_.open_table(name); }
  Result<void> remove(const std::string& name) override {
    const Result<void> alive = step();
    return alive ? disk_.remove(name) : alive;
  }
  Result<std::vector<std::string>> list(const std::string& folder) override { return disk_.list(folder); }
  Result<void> sync_folder(const std::string& folder) override {
    const Result<void> alive = step();
    return alive ? disk_.sync_folder(folder) : alive;
  }
  std::string path_of(const std::string& name) const override { return disk_.path_of(name); }

 private:
  Disk& disk_;
  int steps_left_;
};

using FolderTexts = std::map<std::string, std::string>;

FolderTexts texts_in(Disk& disk, const std::string& folder) {
  FolderTexts texts;
  const std::vector<std::string> names = *disk.list(folder);
  for (const std::string& name : names) {
    const std::shared_ptr<File> file = *disk.open_file(folder + "/" + name, Disk::Open::existing);
    texts[name].resize(*file->size());
    REQUIRE(file->read(0, texts[name]));
  }
  return texts;
}

Result<void> save_text(Disk& disk, const std::string& name, const std::string& text) {
  const auto file = disk.open_file(name, Disk::Open::or_create);
  if (!file) return file.error();
  REQUIRE(((*file)->truncate(0) && (*file)->write(0, text)));
  // One more step to die at, before the sync.
  if (Result<void> alive = disk.sync_folder("elsewhere"); !alive) return alive;
  return (*file)->sync();
}

// Format N keeps "notes/aN" and "notes/bN". Each migration adds to their texts, so one that is done twice shows.
FileStore notes_of_format(uint32_t format, MemoryDisk& real) {
  FileStore store{"notes"};
  for (uint32_t from = 1; from < format; ++from) {
    const auto prepare = [from, &real](Disk& disk) -> Result<void> {
      for (const char* name : {"a", "b"}) {
        const std::string text = texts_in(real, "notes").at(fmt::format("{}{}", name, from));
        const auto saved = save_text(disk, fmt::format("notes/{}{}", name, from + 1), fmt::format("{}{}", text, from));
        if (!saved) return saved;
      }
      return disk.sync_folder("notes");
    };
    const auto finish = [from](Disk& disk) -> Result<void> {
      for (const char* name : {"a", "b"}) {
        if (auto removed = disk.remove(fmt::format("notes/{}{}", name, from)); !removed) return removed;
      }
      return disk.sync_folder("notes");
    };
    store.migrations.push_back({prepare, finish});
  }
  return store;
}

void write_first_notes(MemoryDisk& disk) {
  REQUIRE((save_text(disk, "notes/a1", "A") && save_text(disk, "notes/b1", "B") && disk.sync_folder("notes")));
}

TEST_CASE("files go through a chain of migrations once, whichever two steps a kill or a power cut comes at") {
  const bool loses_power = GENERATE(false, true);
  bool is_ever_killed = true;
  int first = 0;
  for (; is_ever_killed; ++first) {
    for (int second = 0; second < 30; ++second) {
      CAPTURE(loses_power, first, second);
      VirtualRuntime runtime(100 * first + second);
      MemoryDisk disk(runtime);
      write_first_notes(disk);
      const std::vector<FileStore> stores{notes_of_format(3, disk)};
      MortalDisk first_life(disk, first);
      is_ever_killed = !migrate_files(first_life, stores);
      if (loses_power) disk.lose_power();

      // An earlier release either refuses the folder, or finds all as it has left it.
      if (const std::vector<FileStore> earlier{notes_of_format(1, disk)}; migrate_files(disk, earlier)) {
        FolderTexts texts = texts_in(disk, "notes");
        REQUIRE(texts["a1"] + texts["b1"] == "AB");
      }

      MortalDisk second_life(disk, second);
      std::ignore = migrate_files(second_life, stores);
      disk.lose_power();
      REQUIRE(migrate_files(disk, stores));
      disk.lose_power();
      REQUIRE(texts_in(disk, "notes") == FolderTexts{{"a3", "A12"}, {"b3", "B12"}});
      REQUIRE(texts_in(disk, "formats").contains("notes.3"));
      REQUIRE_FALSE(texts_in(disk, "formats").contains("notes.1"));
    }
  }
  CHECK(first > 20);
}

TEST_CASE("no store of a folder is migrated if another has a later format or is unknown") {
  VirtualRuntime runtime(1);
  MemoryDisk disk(runtime);
  write_first_notes(disk);
  const std::string mark = GENERATE("other.2", "novelty.1");
  REQUIRE(save_text(disk, "formats/" + mark, ""));
  const std::vector<FileStore> stores{notes_of_format(2, disk), {"other"}};
  const Error refusal = migrate_files(disk, stores).error();
  CHECK(refusal.code == EPROTO);
  CHECK(holds(refusal.message, mark == "other.2" ? "/disk/other has format 2" : "'novelty'"));
  CHECK(texts_in(disk, "notes").size() == 2);
  CHECK(texts_in(disk, "formats").size() == 1);
}

TEST_CASE("a table goes through a chain of migrations once, whichever step fails") {
  VirtualRuntime runtime(1);
  MemoryDisk disk(runtime);
  REQUIRE((*disk.open_table("db"))->apply({{"!format", pack(uint32_t{1})}, {"text", "T"}, {"old", ""}}));
  // Each migration has two steps: working out its changes, and committing them.
  int steps_left = GENERATE(0, 1, 2, 3, 4, 5);
  const auto append = [&](const std::string& mark) -> KeyValueStore::Migration {
    return [&, mark](Table& old) -> Result<Table::Batch> {
      if (steps_left-- == 0) return Error{EINTR, "killed"};
      disk.set_full(steps_left-- == 0);
      return Table::Batch{{"text", std::string(old.get("text").value()) + mark}, {"old", std::nullopt}};
    };
  };
  const std::vector<KeyValueStore::Migration> chain{append("1"), append("2"), append("3")};
  CHECK_FALSE(KeyValueStore::open(runtime, disk, "db", 4, chain));
  disk.lose_power();
  disk.set_full(false);
  steps_left = -1;
  for (int start = 0; start < 2; ++start) {
    const std::unique_ptr<KeyValueStore> store = std::move(*KeyValueStore::open(runtime, disk, "db", 4, chain));
    CHECK(store->get("text") == "T123");
    CHECK_FALSE(store->get("old"));
  }
  CHECK(holds(KeyValueStore::open(runtime, disk, "db", 3, std::span(chain).first(2)).error().message, "has format 4"));
  CHECK(holds(KeyValueStore::open(runtime, disk, "db", 8, chain).error().message, "has format 4"));
}

}  // namespace
}  // namespace tailorfs::sim
