#pragma once

#include <string>
#include <string_view>

#include "sessions/config/settings.h"

namespace tailorfs {

// One value as it was written.
struct SettingValue {
  std::string text;
  std::string folder;  // Where a relative path starts.
};

struct Setting {
  std::string_view name;  // "client.cache_size".
  // Called for the value, or for each item of a list. The error gives the cause alone.
  Result<void> (*apply)(Settings& settings, const SettingValue& value);
  bool is_list = false;
};

// The error offers the nearest spelling that `reader` heeds.
Result<const Setting*> find_setting(std::string_view name, Role reader = Role::either);
// Whether only the other end heeds the setting or section `name`.
bool is_ignored_by(Role reader, std::string_view name);
// Whether `name` holds settings, as "client" does.
bool is_section(std::string_view name);

// Whether `letter` may stand in a session's name, which becomes part of paths and of a mount's source.
bool fits_session_name(char letter);
constexpr size_t kLongestSessionName = 64;

}  // namespace tailorfs
