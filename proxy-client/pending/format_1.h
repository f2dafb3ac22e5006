#pragma once

#include "common/storage/file_formats.h"
#include "common/storage/key_value_store.h"

// A cache folder of format 1 kept the client's identity and the manifests of synced copies in "cache.mdb", fences and
// unstable writes in folders of their own, and the journal's marks in "journal-extent". All of it moves into the
// journal.
namespace tailorfs::format_1 {

// Fails if a record that has to move cannot be read. It changes nothing.
Result<Table::Batch> check_table(Table& table, const std::string& path);
bool has_identity(KeyValueStore& table);
// The records that have to move, by key. `are_whole` says that none can be missing.
struct Records {
  std::map<std::string, std::string> values;
  bool are_whole = false;
};
Records records_in(KeyValueStore& table);
// The intact ones of a damaged table. It fails if that is of a format past `known`.
Result<Records> salvage_records(const std::string& path, uint32_t known);
FileMigration journal_migration(Runtime& runtime, Records records);
// Call it once the journal has format 2.
void forget_migrated(KeyValueStore& table);

}  // namespace tailorfs::format_1
