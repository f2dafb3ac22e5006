#pragma once

#include <memory>
#include <set>
#include <string>

#include "rpc/fs/file_system.h"

namespace tailorfs::sim {

class MemoryOrigin;

// Ways in which real NFS servers differ from the simulated one, and from each other.
struct Quirks {
  std::optional<uint32_t> claimed_links;  // PATHCONF's, as is the next.
  std::optional<uint32_t> claimed_name_length;
  std::optional<uint32_t> claimed_properties;  // FSINFO's.
  uint32_t most_links = UINT32_MAX;            // What it really allows.
  bool counts_no_subfolders = false;           // Each folder has one link.
  bool counts_no_space = false;                // FSSTAT gives zeros.
  bool lacks_fsstat = false;
  bool lacks_pathconf = false;
  bool lacks_readdirplus = false;
  uint32_t most_listing_bytes = kMaxTransfer;
  bool sizes_folders_by_content = false;  // As CephFS does.
  // LOOKUP finds these, and no listing has them.
  std::set<std::string> unlisted;
  bool unlisted_are_mounts = false;  // What is reached through them is on another file system.
};

std::unique_ptr<FileSystem> with_quirks(MemoryOrigin& origin, Quirks quirks);

}  // namespace tailorfs::sim
