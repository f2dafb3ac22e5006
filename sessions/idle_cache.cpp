#include "sessions/idle_cache.h"

#include "common/event_loop.h"
#include "common/local_disk.h"
#include "proxy-client/writeback/dirty_files.h"

namespace tailorfs {

Result<uint64_t> count_delayed_files(const std::string& cache_dir) {
  const Result<std::unique_ptr<Disk>> disk = open_local_disk(cache_dir);
  if (!disk) return disk.error();
  EventLoop loop;
  Journal journal(loop, **disk, /*segment_size=*/MiB);
  DirtyFiles dirty(loop, journal);
  if (const Result<void> recovered = loop.run(dirty.recover()); !recovered) return recovered.error();
  return dirty.all().size();
}

}  // namespace tailorfs
