#pragma once

#include <string>

#include "common/result.h"

namespace tailorfs {

// The number of files with delayed changes or unfinished stores in the folder of a client that is not running.
// Fails with EBUSY if it runs.
Result<uint64_t> count_delayed_files(const std::string& cache_dir);

}  // namespace tailorfs
