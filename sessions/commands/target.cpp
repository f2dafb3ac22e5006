#include "sessions/commands/target.h"

#include <fmt/format.h>

#include <cerrno>
#include <filesystem>

namespace tailorfs::commands {

Result<Target> Target::find(const SessionSource& source) {
  const MountTable mounts = MountTable::read();
  const std::optional<Mount> mount = mounts.find(mounts.resolve(source.path));
  // The name decides, since a look at the file would wait out an outage.
  const bool is_yaml = source.path.ends_with(".yaml") || source.path.ends_with(".yml");
  if (mount && source.overrides.empty() && !is_yaml) return Target{.mount = mount};
  if (std::error_code ignored; std::filesystem::is_directory(source.path, ignored)) {
    if (!mount) return Error{EINVAL, fmt::format("{} is neither in a tailorfs mount nor a session file", source.path)};
    if (source.overrides.empty()) return Target{.mount = mount};
    return Error{kWrongCall, fmt::format("--set needs a session file, and {} is a folder in a mount", source.path)};
  }
  const Result<Settings> loaded = load_session(source, Role::observer);
  if (loaded) return Target{.settings = *loaded};
  if (!mount) return loaded.error();
  return Error{kWrongCall, fmt::format("{}; if you mean the mount, name {}", loaded.error().message, mount->point)};
}

}  // namespace tailorfs::commands
