#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/net/network.h"

namespace tailorfs {

struct Mount {
  std::string device;  // "major:minor", which bind mounts share.
  std::string point;
  std::string type;
  std::string source;  // For our FUSE mounts, the client's cache_dir.
  std::string options;
  std::string root;  // The folder of the file system that appears at `point`.

  bool is_our_fuse() const { return type == "fuse.tailorfs"; }
  // The proxy client behind a kernel NFS mount. Ours are known by their one port for both NFS and MOUNT.
  std::optional<Address> nfs_address() const;
  bool is_ours() const { return is_our_fuse() || nfs_address(); }
  // The way from the top of the export to `path`, which is resolved and lies in this mount.
  std::string path_in_export(std::string_view path) const;
};

// A snapshot of this process's mounts. Nothing here touches a mount of ours, which may hang or be dead.
class MountTable {
 public:
  // Empty where /proc is missing.
  static MountTable read();
  explicit MountTable(std::string_view mountinfo);

  // The absolute path without symlinks, as far as it exists and lies outside our mounts.
  std::string resolve(std::string_view path) const;
  // The mount that the resolved `path` lies in, if it is ours.
  std::optional<Mount> find(std::string_view path) const;
  const std::vector<Mount>& all() const { return mounts_; }
  // Another mount that the client of `mount` serves.
  std::optional<Mount> sibling_of(const Mount& mount) const;

 private:
  std::vector<Mount> mounts_;
};

}  // namespace tailorfs
