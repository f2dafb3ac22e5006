#pragma once

#include <sys/types.h>

#include <string>
#include <string_view>

#include "common/base/result.h"

namespace tailorfs {

// Fails with EFBIG past `limit` bytes.
Result<std::string> read_to_end(int fd, size_t limit);
Result<void> write_all(int fd, std::string_view content);

Result<std::string> read_file(const std::string& path, size_t limit);
// Fails with EEXIST rather than overwrite, and leaves nothing behind when it fails.
Result<void> create_file(const std::string& path, std::string_view content, mode_t mode);
// Readers see the old content or the new, never a part.
Result<void> replace_file(const std::string& path, std::string_view content);
// Whether `path` names a pipe, a device or a descriptor, which must not be replaced.
bool is_stream(const std::string& path);
// As replace_file, but writes into a stream. The reader of a pipe has a while to come.
Result<void> deliver_file(const std::string& path, std::string_view content);

}  // namespace tailorfs
