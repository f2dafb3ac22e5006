#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "common/disk.h"
#include "common/network.h"
#include "rpc/file_system.h"
#include "rpc/session_terms.h"

namespace tailorfs {

struct ServerOptions {
  std::string session;
  SessionTerms terms;
};

struct ServerStatus {
  struct Client {
    ClientId id = ClientId::none;
    Address address;
  };

  SessionTerms terms;
  std::vector<Client> clients;                 // Those that are connected.
  std::map<std::string, uint64_t> link_calls;  // By procedure, since the start.
  uint64_t bytes_sent = 0;
  uint64_t bytes_received = 0;
};

// Serves one origin to the proxy clients of one session. Destroying it is as safe as a crash.
class ProxyServer {
 public:
  // Opens the server's state on `disk`, and settles what a crash left open, which needs the origin. The three must
  // outlive the server.
  static Task<Result<std::unique_ptr<ProxyServer>>> start(Runtime& runtime, Disk& disk, FileSystem& origin,
                                                          ServerOptions options);
  virtual ~ProxyServer() = default;

  // Serves the link until it is cancelled. `listener` must do the authentication; see rpc/tls.h.
  virtual Task<void> serve(Listener& listener) = 0;
  // Saves what makes the next start cheaper. Call it before a planned stop.
  virtual Task<void> save() = 0;
  virtual ServerStatus status() const = 0;
};

}  // namespace tailorfs
