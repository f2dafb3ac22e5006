#pragma once

#include <sys/types.h>

#include <optional>
#include <string>

#include "sessions/settings.h"

namespace tailorfs {

// The control request that tells a background client that its mount is gone. It answers once it has drained, and
// then exits. A client in the foreground does not know it.
constexpr const char* kReleaseRequest = "release";

// A proxy client in a process of its own, which outlives this one and logs to a file in its cache_dir.
struct BackgroundClient {
  // Returns once the server has answered and the front is up: FUSE at `fuse_mount_point`, or else the NFS port.
  // It forks, so no thread may be running.
  static Result<BackgroundClient> start(const Settings& settings, const std::optional<std::string>& fuse_mount_point);
  // Waits until it has exited.
  void stop() const;

  pid_t pid = 0;
  Model model = Model::close_to_open;  // The server's.
  Address nfs_address;
};

}  // namespace tailorfs
