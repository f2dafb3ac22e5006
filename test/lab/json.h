#pragma once

#include <cstdint>
#include <map>
#include <string>

namespace tailorfs::lab {

// The values of a JSON document, by paths such as "/link/connected". Asking for one that is missing fails the run.
class Json {
 public:
  explicit Json(const std::string& document);

  const std::string& text(const std::string& path) const;
  uint64_t number(const std::string& path) const { return std::stoull(text(path)); }
  bool flag(const std::string& path) const { return text(path) == "true"; }
  // The members of an object of numbers.
  std::map<std::string, uint64_t> numbers(const std::string& path) const;

 private:
  std::map<std::string, std::string> values_;
};

}  // namespace tailorfs::lab
