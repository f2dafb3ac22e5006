#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>

namespace tailorfs {

// XXH3. Fast, stable across releases, and no defence against an attacker.
uint64_t hash64(std::string_view bytes, uint64_t seed = 0);
std::array<uint64_t, 2> hash128(std::string_view bytes, uint64_t seed = 0);

// HMAC-SHA-256: 32 bytes that only holders of `key` can make.
std::string keyed_hash(std::string_view key, std::string_view bytes);
// Takes the same time wherever the two differ.
bool secrets_equal(std::string_view left, std::string_view right);

}  // namespace tailorfs
