#pragma once

#include <string>

#include "common/async/runtime.h"
#include "common/base/result.h"
#include "common/storage/disk.h"
#include "sessions/config/settings.h"

// A cache folder between two runs of a client.
namespace tailorfs {

// An all-clear would be a lie if the client was given another folder, or if somebody has emptied this one.
Result<void> check_cache_exists(const std::string& cache_dir);

// The number of files with delayed changes or unfinished stores in the folder of a client that is not running.
// Fails with EBUSY if it runs.
Result<uint64_t> count_delayed_files(const std::string& cache_dir);

// Fails with EBUSY while a process has the folder.
Result<void> check_idle(const std::string& cache_dir);
// The news of a failed write that no command has reported, or nothing. Fails with EBUSY if the client runs.
Result<std::string> take_unreported_write(const std::string& cache_dir);

// The code of the Error for a cache that keeps the changes of another session.
constexpr int kForeignCache = EXDEV;

// Ties the cache on `disk` to the session's name and key, since sessions of one name have one default folder. Another
// session's cache is taken over only if it keeps neither changes nor conflicts, and is then never served offline.
Task<Result<void>> claim_cache(Runtime& runtime, Disk& disk, Settings settings);
// Call it, still holding the disk, when a client ends with nothing delayed or unreported.
void note_all_sent(Disk& disk);
// Whether a client has claimed the cache, and not noted that. It is a hint that takes no lock, and so is in no
// client's way.
bool may_keep_changes(const std::string& cache_dir);

}  // namespace tailorfs
