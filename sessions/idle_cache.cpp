#include "sessions/idle_cache.h"

#include "common/event_loop.h"
#include "common/local_disk.h"
#include "proxy-client/cache/cache_store.h"
#include "proxy-client/names/name_log.h"
#include "proxy-client/whole_file/seals.h"

namespace tailorfs {
namespace {

Result<uint64_t> count_sealed_copies(Runtime& runtime, Disk& disk) {
  const Result<std::vector<std::string>> names = disk.list("");
  if (!names) return names.error();
  if (std::ranges::count(*names, kCacheStoreName) == 0) return 0;  // Opening it would make it.
  const Result<std::unique_ptr<Store>> store = Store::open(runtime, disk, kCacheStoreName, kCacheFormat);
  if (!store) return store.error();
  return Seals::count(**store);
}

}  // namespace

Result<uint64_t> count_delayed_files(const std::string& cache_dir) {
  const Result<std::unique_ptr<Disk>> disk = open_local_disk(cache_dir);
  if (!disk) return disk.error();
  EventLoop loop;
  Journal journal(loop, **disk, /*segment_size=*/MiB);
  DirtyFiles dirty(loop, journal);
  NameLog names(loop, journal, dirty);
  const Result<void> recovered = loop.run(dirty.recover(std::bind_front(&NameLog::recover, &names)));
  if (!recovered) return recovered.error();
  const Result<uint64_t> sealed = count_sealed_copies(loop, **disk);
  if (!sealed) return sealed;
  return dirty.all().size() + names.files_with_clean_content() + *sealed;
}

}  // namespace tailorfs
