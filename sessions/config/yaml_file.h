#pragma once

#include <yaml-cpp/yaml.h>

#include <string>
#include <string_view>
#include <vector>

#include "common/base/result.h"

namespace tailorfs {

// A file's bytes, as yaml-cpp reads them. It knows UTF-8, UTF-16 and UTF-32, and nothing here decodes them.
// Each error has the code kWrongCall, and starts with "FILE:LINE: ".
class YamlFile {
 public:
  YamlFile(std::string bytes, std::string path);

  // The first document.
  Result<YAML::Node> load() const;
  // Fails if text follows that document, which yaml-cpp would leave unread.
  Result<void> check_end() const;
  // Whether a scalar takes more than one line. YAML joins such lines with a space, so after an open quote or a stray
  // indent, a value silently swallows the settings below it.
  bool spans_lines(const YAML::Node& scalar) const;

  // "FILE:LINE".
  std::string place_of(const YAML::Mark& mark) const;

 private:
  Error refuse(const YAML::Mark& mark, std::string_view why) const;
  Error explain(const YAML::Exception& failure) const;
  std::string_view first_lines(size_t count) const;

  std::string bytes_;
  std::string path_;
  std::vector<size_t> line_ends_;  // Offsets in `bytes_`.
};

// Whether UTF-8 `text` holds a no-break or zero-width space, as text that was pasted from a web page does.
bool holds_odd_space(std::string_view text);

}  // namespace tailorfs
