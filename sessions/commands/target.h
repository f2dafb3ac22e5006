#pragma once

#include <optional>
#include <string>

#include "sessions/config/session_file.h"
#include "sessions/control/client_finder.h"

namespace tailorfs::commands {

// What a command's TARGET names: the mount that it lies in, or a session file. Exactly one is set. A file in a mount
// counts as a session file if it is named like one, or comes with --set.
struct Target {
  static Result<Target> find(const SessionSource& source);

  // Of a mount, this needs a running client.
  Result<std::string> cache_dir() const { return mount ? find_client(*mount) : settings->client.cache_dir; }

  std::optional<Mount> mount;
  std::optional<Settings> settings;  // Without the key.
};

}  // namespace tailorfs::commands
