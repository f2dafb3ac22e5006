#pragma once

#include <memory>
#include <string>

#include "common/async/event_loop.h"
#include "common/storage/disk.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

// Serves the local directory at `path`, which nothing can lead out of. It needs no privilege. Its handles outlive
// renames and restarts, with the help of a table on `state`. It is also a ChangeSource.
Task<Result<std::unique_ptr<FileSystem>>> open_directory_origin(EventLoop& loop, Disk& state, std::string path);

}  // namespace tailorfs
