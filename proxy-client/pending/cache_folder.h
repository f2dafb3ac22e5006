#pragma once

#include "common/storage/file_formats.h"
#include "common/storage/key_value_store.h"

// The stores in a client's cache folder. The journal, with the copies that it lists, and the conflicts cannot be had
// again. All else is a cache: "cache.mdb" and the blocks.
namespace tailorfs {

// What the server last said, with the top of its export. Without it, nothing is served offline.
constexpr const char* kLastWelcomeKey = "r";

// Fails if `marks`, the names in the formats folder, tell of a store that a later release has written. `folder` is the
// cache folder's path, with a slash at its end.
Result<void> check_cache_formats(const std::string& folder, std::span<const std::string> marks);
// The same for the folder on `disk`.
Result<void> check_cache_formats(Disk& disk);

// Makes the stores if need be, and brings them to their present formats; a later one is refused untouched. Gives the
// cache's table, which starts afresh if it is damaged. It blocks.
Result<std::unique_ptr<KeyValueStore>> open_cache_folder(Runtime& runtime, Disk& disk);

}  // namespace tailorfs
