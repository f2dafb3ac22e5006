#pragma once

#include <memory>
#include <string>

#include "common/storage/disk.h"

namespace tailorfs {

// The real Disk. Makes the folder (0700) if it is missing, and locks it for as long as the result lives. Fails with
// EBUSY, naming the process, when another holds it.
Result<std::unique_ptr<Disk>> open_local_disk(const std::string& path);

}  // namespace tailorfs
