#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/plain_text.h"

namespace tailorfs {

// Nothing, unless all of `text` is one number that fits.
template <class T>
std::optional<T> parse_number(std::string_view text, int base = 10) {
  T number{};
  const auto [end, failure] = std::from_chars(text.data(), text.data() + text.size(), number, base);
  if (failure != std::errc() || end != text.data() + text.size()) return std::nullopt;
  return number;
}

std::string_view trim_end(std::string_view text);
std::string_view trim(std::string_view text);
std::string lower_case(std::string_view text);
// Leaves out empty parts.
std::vector<std::string_view> split(std::string_view text, char separator);
// "1 file", "2 files".
std::string counted(uint64_t count, std::string_view noun);
// "a, b or c".
std::string list_choices(std::span<const std::string_view> choices);
// The number of letters to add, drop, change or swap to get from one word to the other.
size_t edit_distance(std::string_view from, std::string_view to);
// As one word of a shell command.
std::string shell_word(std::string_view text);

}  // namespace tailorfs
