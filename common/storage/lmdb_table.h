#pragma once

#include <memory>
#include <string>

#include "common/storage/disk.h"

namespace tailorfs {

// The caller must keep other processes away from `path`.
//
// Opening checks the file's header and its first records, which in a small table are all. If it finds damage, the file
// is refused untouched, with EBADMSG. The other records are checked as they are used. Damage there ends the process
// with a message, and the next opening refuses the file.
Result<std::unique_ptr<Table>> open_lmdb_table(const std::string& path);

// Shows the records of a damaged table that are intact and can still be reached. Some may be out of date.
Result<void> salvage_lmdb_table(const std::string& path, const Table::Visitor& visit);

}  // namespace tailorfs
