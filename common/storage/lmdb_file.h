#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "common/base/result.h"

// LMDB has no checksums, and follows whatever its pages say. So we end each value with a checksum, and read a file
// ourselves before LMDB may.
namespace tailorfs::lmdb_file {

constexpr size_t kChecksumSize = 4;
// The first of all keys. Each commit puts its number there, since the one in LMDB's own page has no checksum.
constexpr std::string_view kCommitKey{"\0", 1};

// Fills `stored`, which has room for the value and its checksum.
void wrap(std::string_view key, std::string_view value, char* stored);
// Nothing if the entry is damaged.
std::optional<std::string_view> unwrap(std::string_view key, std::string_view stored);

using Visitor = std::function<void(std::string_view key, std::string_view value)>;
// Reads the whole file, and shows `visit` each entry that is intact. Fails with EBADMSG if anything is damaged, and
// with EPROTO if another release or a later LMDB wrote it. A file that is missing has no entries.
Result<void> inspect(const std::string& path, const Visitor& visit);

}  // namespace tailorfs::lmdb_file
