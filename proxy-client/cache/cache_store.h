#pragma once

#include "common/storage/file_formats.h"
#include "common/storage/key_value_store.h"

// The store in a cache folder.
namespace tailorfs {

constexpr const char* kClientIdKey = "i";
// What the server last said, with the top of its export. Without it, nothing is served offline.
constexpr const char* kLastWelcomeKey = "r";

// All else that the folder keeps.
std::vector<FileStore> cache_file_stores();

// Makes it if need be, and brings the whole folder to its present formats; a later one is refused untouched. A store
// that is damaged starts afresh, but for the identity and the seals that are intact.
Result<std::unique_ptr<KeyValueStore>> open_cache_store(Runtime& runtime, Disk& disk);

}  // namespace tailorfs
