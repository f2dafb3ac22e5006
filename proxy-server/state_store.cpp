#include "proxy-server/state_store.h"

#include "common/storage/file_formats.h"
#include "proxy-server/export/intents.h"
#include "proxy-server/locks/lock_service.h"
#include "proxy-server/stores/rewrite.h"

namespace tailorfs {
namespace {

constexpr uint32_t kStateFormat = 1;
// Of the kinds that grow with use, a start reads only so many records. A release that writes another shape of record
// shows in the first ones.
constexpr size_t kSample = 64;

// Without a version or a run, a file only looks changed. So those are left to `KeyValueStore::load`.
Result<void> check_state_records(KeyValueStore& store) {
  using None = KeyValueStore::NoKey;
  for (const Result<void>& checked : {
           store.check_records<ClientId, int64_t>("c"),                     // Leases.
           store.check_records<None, uint64_t>("e"),                        // The epoch.
           store.check_records<RequestId, Intents::Intent>("i"),            // Open intents,
           store.check_records<RequestId, Intents::Outcome>("o", kSample),  // their outcomes,
           store.check_records<uint64_t, RequestId>("q", kSample),          // the order of those,
           store.check_records<None, uint64_t>("n"),                        // and their number.
           store.check_records<ClientId, LockService::Record>("L"),         // Tenures of locks.
           store.check_records<Handle, Handle>("m", kSample),               // Minted handles.
           store.check_records<RequestId, RewritePlan>("w"),                // Stores under way.
       }) {
    if (!checked) return checked;
  }
  return {};
}

}  // namespace

Result<std::unique_ptr<KeyValueStore>> open_state_store(Runtime& runtime, Disk& disk) {
  const std::vector<FileStore> file_stores{{"staging"}};
  if (const Result<void> migrated = migrate_files(disk, file_stores); !migrated) return migrated.error();
  Result<std::unique_ptr<KeyValueStore>> store = KeyValueStore::open(runtime, disk, "server.mdb", kStateFormat);
  if (!store) return store;
  if (const Result<void> readable = check_state_records(**store); !readable) return readable.error();
  return store;
}

}  // namespace tailorfs
