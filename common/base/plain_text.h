#pragma once

#include <string>
#include <string_view>

// A file's name may hold any bytes, and whoever made the file chose them.
namespace tailorfs {

// Shows as "\x1b" each byte that is no UTF-8, or that belongs to a character which could end the line, command a
// terminal or reorder the text round it.
std::string one_line(std::string_view text);
// Spells those characters as "\u009b" in a JSON document, which keeps its meaning.
std::string plain_json(std::string_view json);

}  // namespace tailorfs
