#pragma once

#include <string>

#include "common/base/result.h"

namespace tailorfs {

// A mount answers a write before it is safe. If it then fails, the program hears of that at its close, where a shell
// does not listen. So the client keeps the news until a command has passed it on to the user.
//
// Makes `verdict` a failure if there is such news, and takes that from the client, or from its journal.
Result<void> with_lost_writes(Result<void> verdict, const std::string& cache_dir);

}  // namespace tailorfs
