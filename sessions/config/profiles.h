#pragma once

#include <span>
#include <string_view>

namespace tailorfs {

// Settings for one kind of work, which a session file starts from. The program holds each file of sessions/profiles/.
struct Profile {
  std::string_view name;
  std::string_view text;
};

std::span<const Profile> shipped_profiles();

}  // namespace tailorfs
