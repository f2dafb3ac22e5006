#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "sessions/config/setting_table.h"

namespace tailorfs {

constexpr std::string_view kOverridePlace = "--set";

// A known setting with the text that was given for it, not yet checked.
struct Assignment {
  const Setting* setting = nullptr;
  std::vector<SettingValue> values;  // One, unless the setting is a list.
  std::string place;                 // "FILE:LINE" or kOverridePlace, for messages.
};

// By the setting's name.
using Assignments = std::map<std::string_view, Assignment>;

// Reads the `bytes` of the session file at `path`.
Result<Assignments> parse_session_text(const std::string& bytes, const std::string& path, Role reader = Role::either);
// Reads the argument of --set: "client.cache_size=2GiB".
Result<Assignment> parse_override(std::string_view argument, Role reader);

}  // namespace tailorfs
