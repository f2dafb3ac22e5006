#pragma once

#include "rpc/fs/types.h"

namespace tailorfs::sim {

constexpr uint32_t kRead = 4, kWrite = 2, kSearch = 1;

inline bool owns(const Credential& who, const Attributes& file) { return who.uid == 0 || who.uid == file.uid; }

inline bool permits(const Credential& who, const Attributes& file, uint32_t bits) {
  if (who.uid == 0) return bits != kSearch || file.type == FileType::directory || (file.mode & 0111) != 0;
  const int shift = who.uid == file.uid ? 6 : who.in_group(file.gid) ? 3 : 0;
  return (file.mode >> shift & bits) == bits;
}

}  // namespace tailorfs::sim
