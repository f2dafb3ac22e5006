#pragma once

#include <cstdint>

namespace tailorfs {

// The store in a cache folder.
constexpr const char* kCacheStoreName = "cache.mdb";
constexpr uint32_t kCacheFormat = 1;
// What the server last said, with the top of its export. Without it, nothing is served offline.
constexpr const char* kLastWelcomeKey = "r";

}  // namespace tailorfs
