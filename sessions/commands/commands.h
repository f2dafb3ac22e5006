#pragma once

#include <string>
#include <vector>

#include "sessions/config/session_file.h"
#include "sessions/daemon/background_client.h"
#include "sessions/os/job.h"

// Each prints its results on standard output, and leaves its error to the caller.
namespace tailorfs::commands {

struct StatusOptions {
  bool server = false;
  bool json = false;
};

struct TopOptions {
  bool server = false;
  std::string interval = "1s";
  uint64_t count = 0;  // Of views. Zero is no limit.
};

// With neither `drop` nor `move`, the conflicts are listed.
struct ConflictOptions {
  bool json = false;
  std::string drop;
  std::string move;
  std::string to;
};

// Paths in mounts, or a session file and then paths from the top of its export.
struct PathOptions {
  std::vector<std::string> paths;
  std::string list;  // A file with more paths, or "-".
  std::vector<std::string> overrides;
};

// An empty `server`, `profile` or `ready_file` means none.
Result<void> init(const std::string& file, const std::string& origin, const std::string& server,
                  const std::string& profile = "");
Result<void> check(const SessionSource& file);
Result<void> server(const SessionSource& file, const std::string& ready_file);
Result<void> client(const SessionSource& file, const std::string& ready_file);
Result<void> mount(const SessionSource& file, const std::string& folder, bool from_fstab);
// The work of `mount`, which prints nothing. `point` is resolved. For `owner`, see BackgroundClient.
Result<BackgroundClient> mount_session(const Settings& settings, const std::string& point, pid_t owner);
// Sets `end` once the job has ended.
Result<void> run(const SessionSource& file, const std::string& folder, const std::vector<std::string>& command,
                 JobEnd* end);
Result<void> umount(const std::string& folder);
Result<void> list(bool json);
// A target's path may also be one in a mount.
Result<void> status(const SessionSource& target, StatusOptions options);
Result<void> top(const SessionSource& target, const TopOptions& options);
Result<void> flush(const SessionSource& source);
// The same, without the further caches that `run` takes beside a session's own.
Result<void> flush_one_cache(const Settings& settings);
Result<void> conflicts(const SessionSource& target, const ConflictOptions& options);
Result<void> warm(const PathOptions& options, bool metadata_only);
Result<void> invalidate(const PathOptions& options);

}  // namespace tailorfs::commands
