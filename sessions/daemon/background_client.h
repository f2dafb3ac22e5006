#pragma once

#include <sys/types.h>

#include <cerrno>
#include <optional>
#include <string>

#include "proxy-client/api/client_status.h"
#include "sessions/config/settings.h"

namespace tailorfs {

// The control request that tells a background client that its mount is gone. It answers once it has drained, and
// then exits. A client in the foreground does not know it.
constexpr const char* kReleaseRequest = "release";
// The control request that only a client knows which was started in the place of one that had died.
constexpr const char* kRevivedRequest = "revived";
// The code of the Error for a cache_dir that another process has, or that keeps the changes of another session.
constexpr int kCacheInUse = EALREADY;

// A proxy client in a process of its own, which outlives this one and logs to a file in its cache_dir. One that serves
// NFS has a keeper, which starts it again if it dies while its port is mounted. A FUSE connection ends with its
// process.
struct BackgroundClient {
  struct Options {
    std::optional<std::string> fuse_mount_point;  // Without it, the client opens its NFS port.
    // While this process lives, the client ignores SIGTERM and SIGINT. Schedulers send those to all processes of a job
    // at once, and the job still needs its files then.
    pid_t owner = 0;
    bool continues_mount = false;  // It takes the place of a dead client, whose NFS mount is still there.
  };

  // Returns once the server has answered, unless the client can do without, and the front is up. It forks, so no thread
  // may be running.
  static Result<BackgroundClient> start(const Settings& settings, const Options& options);

  pid_t pid = 0;                       // Our child: the client, or its keeper.
  Model model = Model::close_to_open;  // The server's.
  bool read_only = false;
  bool is_offline = false;
  std::optional<LocalLocks> local_locks;
  std::optional<Address> nfs_address;
};

}  // namespace tailorfs
