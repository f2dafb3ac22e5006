#include "sessions/config/profiles.h"

#include <array>

namespace tailorfs {

std::span<const Profile> shipped_profiles() {
  static constexpr auto kProfiles = std::to_array<Profile>({
#include "shipped_profiles.inc"
  });
  return kProfiles;
}

}  // namespace tailorfs
