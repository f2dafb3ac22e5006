#include "common/base/plain_text.h"

#include <fmt/format.h>

#include <array>
#include <bit>
#include <optional>

namespace tailorfs {
namespace {

struct Character {
  std::optional<char32_t> code;  // Nothing for a byte that starts no character.
  size_t size = 1;
};

Character first_character(std::string_view text) {
  constexpr std::array<char32_t, 5> kLeastOfSize{0, 0, 0x80, 0x800, 0x10000};
  const auto lead = static_cast<unsigned char>(text.front());
  const size_t size = std::countl_one(lead);
  if (size == 0) return {lead};
  if (size == 1 || size > 4 || size > text.size()) return {};
  char32_t code = lead & (0x7fU >> size);
  for (const unsigned char byte : text.substr(1, size - 1)) {
    if (std::countl_one(byte) != 1) return {};
    code = code << 6 | (byte & 0x3fU);
  }
  if (code < kLeastOfSize.at(size) || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff)) return {};
  return {code, size};
}

bool is_plain(char32_t code) {
  const bool is_control = code < 0x20 || (code >= 0x7f && code <= 0x9f);
  const bool rearranges = (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
  return !is_control && !rearranges;
}

}  // namespace

std::string one_line(std::string_view text) {
  std::string line;
  while (!text.empty()) {
    const auto [code, size] = first_character(text);
    if (code && is_plain(*code)) {
      line += text.substr(0, size);
    } else {
      for (const unsigned char byte : text.substr(0, size)) line += fmt::format("\\x{:02x}", byte);
    }
    text.remove_prefix(size);
  }
  return line;
}

std::string plain_json(std::string_view json) {
  std::string plain;
  while (!json.empty()) {
    const auto [found, size] = first_character(json);
    const char32_t code = found.value_or(U'\ufffd');
    if (found && (is_plain(code) || code == '\n')) {
      plain += json.substr(0, size);
    } else {
      plain += fmt::format("\\u{:04x}", static_cast<uint32_t>(code));
    }
    json.remove_prefix(size);
  }
  return plain;
}

}  // namespace tailorfs
