#include "proxy-client/pending/cache_folder.h"

#include <cerrno>

#include "proxy-client/pending/format_1.h"
#include "proxy-client/pending/journal/journal_format.h"
#include "proxy-client/pending/journal/journal_head.h"

namespace tailorfs {
namespace {

constexpr const char* kCacheTableName = "cache.mdb";
// It has the same records as format 1. The first release does not look into the formats folder, and is kept out by
// this.
constexpr uint32_t kCacheFormat = 2;

std::vector<FileStore> file_stores(FileMigration journal_to_2 = {}) {
  return {{"journal", {std::move(journal_to_2)}}, {"blocks"}, {"conflicts"}, {"copies"}};
}

Result<void> migrate(Runtime& runtime, Disk& disk, format_1::Records records) {
  return migrate_files(disk, file_stores(format_1::journal_migration(runtime, std::move(records))));
}

// The table gets its format before the journal does.
Result<Table::Batch> check_table_of_format_1(Disk& disk, Table& table) {
  const Result<std::vector<std::string>> marks = disk.list(kFormatsFolder);
  if (!marks) return marks.error();
  Result<Table::Batch> checked = format_1::check_table(table, disk.path_of(kCacheTableName));
  if (!checked || std::ranges::count(*marks, "journal.2") == 0) return checked;
  return Error{EPROTO, fmt::format("the first release has run in {} after a later one; send its changes with "
                                   "`tailorfs flush` of that release, and then give this one a new client.cache_dir",
                                   disk.path_of(""))};
}

Result<std::unique_ptr<KeyValueStore>> open_cache_table(Runtime& runtime, Disk& disk) {
  const std::array<KeyValueStore::Migration, 1> migrations{std::bind_front(check_table_of_format_1, std::ref(disk))};
  Result<std::unique_ptr<KeyValueStore>> table =
      KeyValueStore::open(runtime, disk, kCacheTableName, kCacheFormat, migrations);
  if (table || table.error().code != EBADMSG) return table;
  Result<format_1::Records> intact = format_1::salvage_records(disk.path_of(kCacheTableName), kCacheFormat);
  if (const Result<void> moved = intact ? migrate(runtime, disk, std::move(*intact)) : intact.error(); !moved)
    return moved.error();
  log::warning("{}; all that was cached is fetched again", table.error().message);
  if (const Result<void> removed = disk.remove(kCacheTableName); !removed) return removed.error();
  return KeyValueStore::open(runtime, disk, kCacheTableName, kCacheFormat);
}

// A folder in which no client has run needs none of a migration's syncs.
Result<void> start_if_new(Runtime& runtime, Disk& disk, KeyValueStore& table) {
  const Result<std::vector<std::string>> names = disk.list("");
  if (!names) return names.error();
  const auto is_of_a_client = [](const std::string& name) {
    return name.starts_with(journal_format::kFolder) || name == kFormatsFolder || name == "copies";
  };
  if (format_1::has_identity(table) || std::ranges::any_of(*names, is_of_a_client)) return {};
  JournalHead head(disk);
  Result<void> made = head.write({ClientId{runtime.random() | 1}});
  if (made) made = head.sync();
  return made ? mark_new_store(disk, file_stores().front()) : made;
}

}  // namespace

Result<void> check_cache_formats(const std::string& folder, std::span<const std::string> marks) {
  return check_file_formats(folder, marks, file_stores());
}

Result<void> check_cache_formats(Disk& disk) {
  const Result<std::vector<std::string>> marks = disk.list(kFormatsFolder);
  return marks ? check_cache_formats(disk.path_of(""), *marks) : marks.error();
}

Result<std::unique_ptr<KeyValueStore>> open_cache_folder(Runtime& runtime, Disk& disk) {
  if (const Result<void> known = check_cache_formats(disk); !known) return known.error();
  Result<std::unique_ptr<KeyValueStore>> table = open_cache_table(runtime, disk);
  if (!table) return table;
  Result<void> ready = start_if_new(runtime, disk, **table);
  if (ready) ready = migrate(runtime, disk, format_1::records_in(**table));
  if (!ready) return ready.error();
  format_1::forget_migrated(**table);
  return table;
}

}  // namespace tailorfs
