#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>

#include "common/net/tcp_network.h"
#include "proxy-client/front/fuse/fuse_front.h"
#include "proxy-client/proxy_client.h"
#include "sessions/config/settings.h"
#include "sessions/control/public_socket.h"
#include "sessions/report/access_log.h"
#include "sessions/report/metrics_endpoint.h"
#include "sessions/report/status_report.h"

namespace tailorfs {

// The control request that a client answers with the outcome of RunningClient::flush.
constexpr const char* kFlushRequest = "flush";
// The one that it answers with FileErrors::take_unreported.
constexpr const char* kLostWriteRequest = "lost-write";
// For how long a flush waits for a server that is out of reach.
constexpr Duration kOutagePatience = 30s;

// What a command says for the answer to kLostWriteRequest.
Error lost_write_error(const std::string& news);

// The NFS port that a client with this cache last had.
std::optional<uint16_t> last_nfs_port(const std::string& cache_dir);

// A proxy client with all that it needs: its folder, link and control socket, and the fronts that are asked for. It
// serves whenever the loop runs, so the loop's thread must never touch its mount. Destroying it is as safe as a crash.
class RunningClient {
 public:
  // Does not wait for the server. Only a mount `notes_lost_writes`: other callers hear of each failure from their
  // calls.
  static Task<Result<std::unique_ptr<RunningClient>>> start(EventLoop& loop, Settings settings,
                                                            bool notes_lost_writes = false);
  ~RunningClient();

  ProxyClient& proxy() { return *proxy_; }
  FileErrors& errors() { return proxy_->files().errors(); }
  Presence presence() const;
  ControlServer& control() { return *control_; }

  // Waits a while for the server. With `offline: read`, the terms of the last run will do. They are
  // read-only if this client is.
  Task<Result<SessionTerms>> starting_terms();
  SessionTerms own_terms(SessionTerms servers) const;
  // Opens the NFS port, and gives the address that was bound. For port 0 it prefers the port of the last run, which
  // a mount may still be waiting on.
  Result<Address> serve_nfs();
  // `on_unmounted` is called once the mount has been removed and its writes are settled.
  Result<void> mount_fuse(const std::string& mount_point, std::function<void()> on_unmounted);
  // For a front that runs elsewhere: `bytes` tells what it has taken from applications and not yet committed.
  void count_uncommitted(std::function<uint64_t()> bytes) { front_bytes_ = std::move(bytes); }

  // Waits until all that was written before is committed at the origin. Fails if the origin refuses some of it, if the
  // server stays out of reach, or while there are conflicts.
  Task<Result<void>> flush();
  // The same for use after unmounting. It never gives up on writes that are only in memory.
  Task<Result<void>> drain();
  // Call it last before a planned end. Flushes for a few seconds, and fails if some writes are not committed.
  Task<Result<void>> stop();
  // Adds where the delayed changes are, if there are any, and how to send them.
  Error with_whereabouts(Error why) const;

 private:
  RunningClient(EventLoop& loop, Settings settings, bool notes_lost_writes);
  Task<Result<void>> open();
  StatusReport report() const;
  // Without the paths of others' files.
  StatusReport report_for(const Credential& user) const;
  Task<bool> offer_to(Credential caller, ControlRequests* requests);
  Task<bool> is_user_of_mount(Credential caller);
  // Written by applications, and not yet committed at the origin.
  uint64_t dirty_bytes() const;
  Result<std::unique_ptr<Listener>> listen_for_nfs();
  Task<void> serve_fuse(std::function<void()> on_unmounted);
  Task<void> warn_of_write_through();
  Task<Result<std::string>> answer_flush();
  Task<Result<std::string>> answer_users_flush();
  Task<void> wait_for_front_writes();
  Task<Result<void>> flush_all_layers();
  Task<Result<void>> flush_until(Instant deadline);

  EventLoop& loop_;
  Settings settings_;
  bool notes_lost_writes_;
  Instant started_ = loop_.now();
  TcpNetwork tcp_;
  std::unique_ptr<Network> tls_;
  std::unique_ptr<Disk> disk_;
  std::unique_ptr<AccessLog> access_log_;
  std::unique_ptr<ProxyClient> proxy_;
  std::unique_ptr<Listener> nfs_listener_;
  std::unique_ptr<FuseFront> fuse_;
  std::string fuse_device_;
  std::optional<Result<void>> fuse_outcome_;
  Condition fuse_ended_;
  std::function<uint64_t()> front_bytes_ = [] { return 0; };
  std::unique_ptr<ControlServer> control_;
  std::unique_ptr<MetricsEndpoint> metrics_;
  std::optional<PublicSocket> public_;
  Scope serving_;
};

}  // namespace tailorfs
