#pragma once

#include <cstdint>
#include <string>
#include <string_view>

// Local files, which includes those in a mount. Any error fails the run.
namespace tailorfs::lab {

std::string read_file(const std::string& path);
// Creates or truncates the file, and checks that closing it works.
void write_file(const std::string& path, std::string_view content);

// Bytes that do not compress, and that differ for each seed.
std::string random_bytes(size_t size, uint64_t seed = 1);

// Timestamps tick coarsely, so tailorfs rightly distrusts its copy of a file that had only just changed at the origin.
// Call this between changing the origin directly and counting fetches.
void let_timestamps_age();

}  // namespace tailorfs::lab
