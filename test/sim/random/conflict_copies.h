#pragma once

#include <algorithm>
#include <string>
#include <vector>

#include "test/sim/world/memory_disk.h"

namespace tailorfs::sim {

// The contents of a client's conflicts.
inline std::vector<std::string> conflict_copies(MemoryDisk& disk) {
  const Result<std::vector<std::string>> names = disk.list("conflicts");
  std::vector<std::string> copies;
  for (const std::string& name : names ? *names : std::vector<std::string>()) {
    // A copy counts once its note is there.
    if (std::ranges::count(*names, name + ".note") == 0) continue;
    const std::shared_ptr<File> file = *disk.open_file("conflicts/" + name, Disk::Open::existing);
    std::string& copy = copies.emplace_back(*file->size(), 0);
    copy.resize(*file->read(0, copy));
  }
  return copies;
}

}  // namespace tailorfs::sim
