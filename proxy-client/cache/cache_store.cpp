#include "proxy-client/cache/cache_store.h"

#include <cerrno>

#include "common/lmdb_file.h"
#include "proxy-client/whole_file/seals.h"

namespace tailorfs {
namespace {

constexpr const char* kCacheStoreName = "cache.mdb";
constexpr uint32_t kCacheFormat = 1;

// All else comes again from the server.
bool is_irreplaceable(std::string_view key) {
  return key.starts_with('!') || key == kClientIdKey || key.starts_with(Seals::kKeyPrefix);
}

Result<void> rebuild_cache_store(Disk& disk) {
  Table::Batch kept;
  const auto keep = [&](std::string_view key, std::string_view value) {
    if (is_irreplaceable(key)) kept.emplace(key, value);
  };
  const Result<void> read = lmdb_file::inspect(disk.path_of(kCacheStoreName), keep);
  if (!read && read.error().code != EBADMSG) return read.error();
  if (Result<void> removed = disk.remove(kCacheStoreName); !removed) return removed;
  const Result<std::unique_ptr<Table>> table = disk.open_table(kCacheStoreName);
  return table ? (*table)->apply(kept) : table.error();
}

}  // namespace

Result<std::unique_ptr<Store>> open_cache_store(Runtime& runtime, Disk& disk) {
  Result<std::unique_ptr<Store>> store = Store::open(runtime, disk, kCacheStoreName, kCacheFormat);
  if (store ? (*store)->get(kClientIdKey).has_value() : store.error().code != EBADMSG) return store;
  // A store without an identity is new, or has lost entries.
  const bool may_have_seals = !store || Seals::count(**store) > 0;
  if (const Result<void> kept = Seals::keep_unlisted_blocks(runtime, disk, may_have_seals); !kept) return kept.error();
  if (store) return store;
  log::warning("{}; all that was cached is fetched again", store.error().message);
  if (const Result<void> rebuilt = rebuild_cache_store(disk); !rebuilt) return rebuilt.error();
  return Store::open(runtime, disk, kCacheStoreName, kCacheFormat);
}

}  // namespace tailorfs
