#pragma once

#include <memory>

#include "common/net/tcp_network.h"
#include "proxy-server/proxy_server.h"
#include "sessions/config/settings.h"
#include "sessions/control/public_socket.h"
#include "sessions/report/metrics_endpoint.h"
#include "sessions/report/status_report.h"

namespace tailorfs {

// A proxy server with all that it needs: its folder, origin, control socket and port. It serves whenever the loop
// runs. Destroying it is as safe as a crash.
class RunningServer {
 public:
  static Task<Result<std::unique_ptr<RunningServer>>> start(EventLoop& loop, Settings settings);

  // With the port that was really bound.
  Address address() const { return listener_->address(); }
  Presence presence() const;
  // Call it before a planned end.
  Task<void> stop();

 private:
  RunningServer(EventLoop& loop, Settings settings);
  Task<Result<void>> open();
  StatusReport report() const;
  Task<bool> offer_to(Credential caller, ControlRequests* requests);
  Task<Result<std::unique_ptr<FileSystem>>> open_origin();

  EventLoop& loop_;
  Settings settings_;
  Instant started_ = loop_.now();
  TcpNetwork tcp_;
  std::unique_ptr<Network> tls_;
  std::unique_ptr<Disk> disk_;
  std::unique_ptr<FileSystem> origin_;
  std::unique_ptr<Listener> listener_;
  std::unique_ptr<ProxyServer> proxy_;
  std::unique_ptr<ControlServer> control_;
  std::unique_ptr<MetricsEndpoint> metrics_;
  std::optional<PublicSocket> public_;
  Scope serving_;
};

}  // namespace tailorfs
