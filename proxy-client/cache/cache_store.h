#pragma once

#include <cstdint>

namespace tailorfs {

// The store in a cache folder.
constexpr const char* kCacheStoreName = "cache.mdb";
constexpr uint32_t kCacheFormat = 1;

}  // namespace tailorfs
