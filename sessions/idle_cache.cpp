#include "sessions/idle_cache.h"

#include "common/event_loop.h"
#include "common/local_disk.h"
#include "proxy-client/names/name_log.h"

namespace tailorfs {

Result<uint64_t> count_delayed_files(const std::string& cache_dir) {
  const Result<std::unique_ptr<Disk>> disk = open_local_disk(cache_dir);
  if (!disk) return disk.error();
  EventLoop loop;
  Journal journal(loop, **disk, /*segment_size=*/MiB);
  DirtyFiles dirty(loop, journal);
  NameLog names(loop, journal, dirty);
  const Result<void> recovered = loop.run(dirty.recover(std::bind_front(&NameLog::recover, &names)));
  if (!recovered) return recovered.error();
  return dirty.all().size() + names.files_with_clean_content();
}

}  // namespace tailorfs
