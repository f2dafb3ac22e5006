#pragma once

#include <string>

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/front/posix/open_files.h"

namespace tailorfs {

// What a walk does with the last name of a path.
enum class LastName : uint8_t { followed, looked_up, left_alone };

// Where a path leads.
struct PathEnd {
  Errno error = 0;  // Not for a last name that is missing: `file` is then empty.
  Handle directory;
  std::string name;
  Handle file;
  Attributes attributes;
  bool must_be_directory = false;  // The path ended in a slash.

  Errno error_or_missing() const { return error == 0 && file.empty() ? ENOENT : error; }
};

// What the kernel does for a mount. Every path starts at the top of the export. A symlink with an absolute target
// would lead out of a mount, so it gives EXDEV. `use` is for the last name.
Task<PathEnd> walk_path(ClientFileSystem& files, Caller caller, std::string path, LastName last, Use use);

}  // namespace tailorfs
