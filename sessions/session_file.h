#pragma once

#include <string>
#include <vector>

#include "sessions/settings.h"

namespace tailorfs {

// A session file, as a command names it.
struct SessionSource {
  std::string path;
  std::vector<std::string> overrides;  // "client.cache_size=2GiB".
};

// Decides which settings are required.
enum class Role : uint8_t {
  server,
  client,
  either,    // Whichever ends the file describes, but at least one.
  observer,  // Only looks for a running proxy, so the key is not read.
};

// Every error has the code kWrongCall, and names the file, the line and the cause.
Result<Settings> load_session(const SessionSource& source, Role role);

// The caches, beside the default one, of jobs of the session that run side by side. None if it has been given another.
std::vector<std::string> further_cache_dirs(const Settings& settings);
SessionSource with_cache_dir(SessionSource source, const std::string& cache_dir);

}  // namespace tailorfs
