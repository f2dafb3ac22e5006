#pragma once

#include <mutex>
#include <optional>
#include <unordered_map>

#include "common/base/result.h"
#include "common/base/unique_fd.h"

namespace tailorfs {

// Knows which mounts inside an export show files that the export also shows elsewhere. Safe from any thread.
class BindMounts {
 public:
  // Of the mounts that show the same files, all but one are aliases.
  struct Alias {
    uint64_t id = 0;               // Steady across reboots.
    bool has_other_rules = false;  // For its files: it is read-only where the first mount is not, for one.
  };

  // `root` is a descriptor of the export, which lies in the mount `root_mount`. It must outlive this.
  BindMounts(int root, uint64_t root_mount);

  // Takes a mount id, as statx gives it.
  Result<std::optional<Alias>> find(uint64_t mount);

 private:
  Result<void> read_table();

  const int root_;
  const uint64_t root_mount_;
  std::mutex mutex_;
  UniqueFd table_;
  bool is_current_ = false;
  std::unordered_map<uint64_t, Alias> aliases_;
};

}  // namespace tailorfs
