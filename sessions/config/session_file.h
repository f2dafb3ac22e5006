#pragma once

#include <string>
#include <vector>

#include "sessions/config/settings.h"

namespace tailorfs {

// A session file, as a command names it.
struct SessionSource {
  std::string path;
  std::vector<std::string> overrides;  // "client.cache_size=2GiB".
};

// Every error has the code kWrongCall, and names the file, the line and the cause. It logs a warning for each override
// that only the other end would heed.
Result<Settings> load_session(const SessionSource& source, Role role);

// Its cache_dir, and then the further caches that jobs of the session take when they run side by side.
std::vector<std::string> job_cache_dirs(const Settings& settings);
// The first of those, and the others that exist.
std::vector<std::string> used_cache_dirs(const Settings& settings);
Settings with_cache_dir(Settings settings, const std::string& cache_dir);

}  // namespace tailorfs
