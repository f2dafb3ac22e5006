#pragma once

#include <string>

#include "common/base/result.h"

namespace tailorfs {

// Gives the key without its trailing white space. Refuses a short key, and one that others can get at.
Result<std::string> read_key_file(const std::string& path);
// Writes a new random key that only its owner can read. Never overwrites.
Result<void> create_key_file(const std::string& path);

}  // namespace tailorfs
