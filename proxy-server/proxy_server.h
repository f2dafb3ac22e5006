#pragma once

#include <map>
#include <memory>
#include <string>
#include <vector>

#include "common/disk.h"
#include "common/network.h"
#include "rpc/file_system.h"
#include "rpc/operation_counts.h"
#include "rpc/session_terms.h"

namespace tailorfs {

struct ServerOptions {
  SessionTerms terms;
  Duration rescan = 30s;          // How soon a change made directly at the origin is noticed. May be kNever.
  size_t held_files = 1'000'000;  // The most that clients may cache without asking.
};

struct ServerStatus {
  struct Client {
    ClientId id = ClientId::none;
    Address address;
  };

  SessionTerms terms;
  std::vector<Client> clients;                 // Those that are connected.
  std::map<std::string, uint64_t> link_calls;  // By procedure, since the start.
  OperationCounts origin_calls;
  Duration origin_wait{};  // Of the oldest call that the origin has not answered.
  uint64_t bytes_sent = 0;
  uint64_t bytes_received = 0;
  uint64_t held_files = 0;  // Those that clients use without asking.
  uint64_t recalls = 0;
  bool in_grace = false;  // Calls wait for the clients of the last run.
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
