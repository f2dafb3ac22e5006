#pragma once

#include <memory>
#include <string>

#include "common/storage/disk.h"

namespace tailorfs {

// The caller must keep other processes away from `path`. A damaged file is refused untouched, with EBADMSG.
Result<std::unique_ptr<Table>> open_lmdb_table(const std::string& path);

}  // namespace tailorfs
