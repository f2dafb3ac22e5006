#pragma once

#include <string>
#include <vector>

#include "rpc/fs/types.h"

namespace tailorfs {

// The totals grow for as long as the walk finds more.
struct WarmProgress {
  uint64_t directories = 0;
  uint64_t files_found = 0;
  uint64_t bytes_found = 0;
  uint64_t files_done = 0;  // Their content is cached, or was already.
  uint64_t bytes_done = 0;
  uint64_t refused = 0;  // Files and directories that the caller may not read.
};

struct WarmRequest {
  Credential credential;
  std::vector<std::string> paths;  // From the top of the export. Symlinks are not followed.
  bool contents = true;
};

}  // namespace tailorfs
