#include "test/lab/json.h"

#include <nlohmann/json.hpp>

#include "test/lab/sandbox.h"

namespace tailorfs::lab {

Json::Json(const std::string& document) {
  const auto parsed = nlohmann::json::parse(document, nullptr, /*allow_exceptions=*/false);
  if (parsed.is_discarded()) fail("this is not JSON: " + document);
  const auto flat = parsed.flatten();
  for (const auto& [path, value] : flat.items()) {
    values_[path] = value.is_string() ? value.get<std::string>() : value.dump();
  }
}

const std::string& Json::text(const std::string& path) const {
  const auto found = values_.find(path);
  if (found == values_.end()) fail("the JSON has no " + path);
  return found->second;
}

std::map<std::string, uint64_t> Json::numbers(const std::string& path) const {
  std::map<std::string, uint64_t> members;
  for (const auto& [member, value] : values_) {
    if (member.starts_with(path + "/")) members[member.substr(path.size() + 1)] = std::stoull(value);
  }
  // An empty object has a path of its own.
  if (members.empty() && !values_.contains(path)) fail("the JSON has no " + path);
  return members;
}

}  // namespace tailorfs::lab
