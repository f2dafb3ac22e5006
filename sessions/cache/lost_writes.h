#pragma once

#include <string>

#include "common/base/result.h"
#include "rpc/fs/file_system.h"

// A mount answers a write before it is safe. If it then fails, the program hears of that at its close, where a shell
// does not listen. So the client leaves a note in its cache folder, until a command has passed that on to the user.
namespace tailorfs {

// Keeps an earlier note.
void note_lost_write(const std::string& cache_dir, const std::string& path, Status why);

// Makes `verdict` a failure if there is a note, and removes that.
Result<void> with_lost_writes(Result<void> verdict, const std::string& cache_dir);

}  // namespace tailorfs
