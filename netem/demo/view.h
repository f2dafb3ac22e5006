#pragma once

#include <filesystem>
#include <memory>
#include <string>

#include "common/base/result.h"
#include "rpc/fs/file_system.h"

namespace tailorfs::netem {

// One client's files, as the demo uses them. Files are named relative to the export, which is a local folder.
class View {
 public:
  virtual ~View() = default;

  // Reads a file, or all in a folder, and says whether it is the same as in the export.
  virtual Task<Result<bool>> matches_export(std::string name) = 0;
  // Makes a folder in the top one, with small files that are named 1 to `count`. It syncs nothing.
  virtual Task<Result<void>> make_files(std::string folder, size_t count) = 0;
  // Adds a line to a file in the top folder, and waits until it is stable.
  virtual Task<Result<void>> append(std::string name, std::string line) = 0;
};

// Runs diff and sh on a mount. They are other processes because this one serves the mount, and so must not touch it.
std::unique_ptr<View> mounted_view(Runtime& runtime, std::filesystem::path mount_point, std::filesystem::path exported);
// Calls the cache, for where nothing can be mounted.
std::unique_ptr<View> direct_view(FileSystem& files, std::filesystem::path exported);

}  // namespace tailorfs::netem
