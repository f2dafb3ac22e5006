#include "proxy-client/cache/cache_store.h"

#include <cerrno>

#include "common/storage/lmdb_table.h"
#include "proxy-client/whole_file/seals.h"

namespace tailorfs {
namespace {

constexpr const char* kCacheStoreName = "cache.mdb";
constexpr uint32_t kCacheFormat = 1;

// All else comes again from the server.
bool is_irreplaceable(std::string_view key) {
  return key.starts_with('!') || key == kClientIdKey || key.starts_with(Seals::kKeyPrefix);
}

// What is intact of a damaged store, and cannot be had again.
Result<Table::Batch> salvage_cache_store(Disk& disk) {
  Table::Batch kept;
  uint32_t format = kCacheFormat;
  const auto keep = [&](std::string_view key, std::string_view value) {
    if (is_irreplaceable(key)) kept.emplace(key, value);
    if (key == KeyValueStore::kFormatKey) format = unpack<uint32_t>(value).value_or(UINT32_MAX);
    return true;
  };
  const std::string path = disk.path_of(kCacheStoreName);
  if (const Result<void> read = salvage_lmdb_table(path, keep); !read) return read.error();
  // A later release may have more to save.
  if (format > kCacheFormat) return wrong_format(path, format, kCacheFormat);
  return kept;
}

Result<void> rebuild_cache_store(Runtime& runtime, Disk& disk, const Error& damage) {
  const Result<Table::Batch> kept = salvage_cache_store(disk);
  if (!kept) return kept.error();
  if (Result<void> saved = Seals::keep_unlisted_blocks(runtime, disk, /*may_have_seals=*/true); !saved) return saved;
  log::warning("{}; all that was cached is fetched again", damage.message);
  if (Result<void> removed = disk.remove(kCacheStoreName); !removed) return removed;
  const Result<std::unique_ptr<Table>> table = disk.open_table(kCacheStoreName);
  return table ? (*table)->apply(*kept) : table.error();
}

}  // namespace

std::vector<FileStore> cache_file_stores() {
  return {{"blocks"}, {"conflicts"}, {"copies"}, {"fences"}, {"journal"}, {"unstable"}};
}

Result<std::unique_ptr<KeyValueStore>> open_cache_store(Runtime& runtime, Disk& disk) {
  if (const Result<void> migrated = migrate_files(disk, cache_file_stores()); !migrated) return migrated.error();
  const auto open = [&] { return KeyValueStore::open(runtime, disk, kCacheStoreName, kCacheFormat); };
  Result<std::unique_ptr<KeyValueStore>> store = open();
  Result<void> usable;
  if (!store && store.error().code == EBADMSG) {
    usable = rebuild_cache_store(runtime, disk, store.error());
    if (usable) store = open();
  } else if (store && !(*store)->get(kClientIdKey)) {
    // It is new, or has lost entries.
    usable = Seals::keep_unlisted_blocks(runtime, disk, Seals::count(**store) > 0);
  }
  if (usable && store) usable = (*store)->check_records<KeyValueStore::NoKey, ClientId>(kClientIdKey);
  if (!usable) return usable.error();
  return store;
}

}  // namespace tailorfs
