#pragma once

#include <cstdint>
#include <string>

// Each runs a program in the tree at `top`, and gives what went wrong, or nothing. A wrong byte fails the run.
namespace tailorfs::soak {

// A file of fio's, in which each block is filled with its offset and the seed.
struct FioFile {
  std::string path;
  uint32_t seed = 0;

  // In a random order. Then it syncs the file, and reads it back.
  std::string write(const std::string& top) const;
  std::string verify(const std::string& top) const;
};

std::string run_postmark(const std::string& top, const std::string& folder, uint32_t seed);

}  // namespace tailorfs::soak
