#pragma once

#include <memory>

#include "common/net/network.h"
#include "common/storage/disk.h"
#include "proxy-server/api/server_options.h"
#include "proxy-server/api/server_status.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

// Serves one origin to the proxy clients of one session. Destroying it is as safe as a crash.
class ProxyServer {
 public:
  // Opens the server's state on `disk`, and settles what a crash left open, which needs the origin. The three must
  // outlive the server.
  static Task<Result<std::unique_ptr<ProxyServer>>> start(Runtime& runtime, Disk& disk, FileSystem& origin,
                                                          ServerOptions options);
  virtual ~ProxyServer() = default;

  // Serves the link until it is cancelled. `listener` must do the authentication; see rpc/transport/tls.h.
  virtual Task<void> serve(Listener& listener) = 0;
  // Saves what makes the next start cheaper. Call it before a planned stop.
  virtual Task<void> save() = 0;
  virtual ServerStatus status() const = 0;
};

}  // namespace tailorfs
