#include "sessions/daemon/running_server.h"

#include <fmt/format.h>

#include "proxy-server/origin/directory_origin.h"
#include "proxy-server/origin/nfs_origin.h"
#include "rpc/transport/tls.h"
#include "sessions/daemon/startup.h"
#include "sessions/report/report_json.h"

namespace tailorfs {

Task<Result<std::unique_ptr<RunningServer>>> RunningServer::start(EventLoop& loop, Settings settings) {
  std::unique_ptr<RunningServer> server(new RunningServer(loop, std::move(settings)));
  const Result<void> opened = co_await server->open();
  if (!opened) co_return opened.error();
  co_return std::move(server);
}

RunningServer::RunningServer(EventLoop& loop, Settings settings)
    : loop_(loop),
      settings_(std::move(settings)),
      tcp_(loop),
      tls_(make_tls_network(tcp_, loop, settings_.session, settings_.key)) {}

Task<Result<void>> RunningServer::open() {
  auto disk = open_folder(settings_.server.state_dir, "server.state_dir");
  if (!disk) co_return disk.error();
  disk_ = std::move(*disk);

  auto origin = co_await open_origin();
  if (!origin) co_return origin.error();
  origin_ = std::move(*origin);

  const ServerOptions options{.terms = settings_.terms, .rescan = settings_.server.rescan};
  auto proxy = co_await ProxyServer::start(loop_, *disk_, *origin_, options);
  if (!proxy && proxy.error().code == EBADMSG) {
    co_return Error{EBADMSG, fmt::format("{}; remove {} and start again, and then mount again on every client",
                                         proxy.error().message, settings_.server.state_dir)};
  }
  if (!proxy) co_return proxy.error();
  proxy_ = std::move(*proxy);

  auto control = ControlServer::open(loop_, settings_.server.state_dir);
  if (!control) co_return control.error();
  control_ = std::move(*control);
  control_->add_query(kStatusRequest, [this] { return status_json(report()); });

  auto listener = listen_on(*tls_, settings_.server.listen, "server.listen");
  if (!listener) co_return listener.error();
  listener_ = std::move(*listener);
  if (settings_.metrics)
    metrics_ = std::make_unique<MetricsEndpoint>(loop_, *settings_.metrics, [this] { return report(); });
  public_.emplace(loop_, settings_.server.state_dir, std::bind_front(&RunningServer::offer_to, this));
  serving_.spawn(proxy_->serve(*listener_));
  co_return {};
}

Task<Result<std::unique_ptr<FileSystem>>> RunningServer::open_origin() {
  const std::string& origin = settings_.server.origin;
  const Identity& identity = settings_.terms.identity;
  if (settings_.server.exports_directory() && identity.rule == Identity::Rule::fixed && geteuid() != 0 &&
      (identity.uid != geteuid() || identity.gid != getegid())) {
    co_return Error{kWrongCall, fmt::format("server.identity: only root can serve a directory as {}:{}; run the server "
                                            "as root or as that user",
                                            identity.uid, identity.gid)};
  }
  if (settings_.server.exports_directory()) co_return co_await open_directory_origin(loop_, *disk_, origin);
  const Result<NfsUrl> url = NfsUrl::parse(origin);
  if (!url) co_return url.error();
  co_return co_await open_nfs_origin(loop_, tcp_, *url);
}

Presence RunningServer::presence() const {
  Presence presence{.pid = getpid(), .listen = address()};
  if (metrics_) metrics_->add_to(presence);
  return presence;
}

StatusReport RunningServer::report() const {
  return server_report(settings_, presence(), loop_.now() - started_, proxy_->status());
}

Task<bool> RunningServer::offer_to(Credential caller, ControlRequests* requests) {
  requests->add_query(kStatusRequest, [this] { return status_json(report()); });
  co_return PublicSocket::is_owner_or_root(caller);
}

Task<void> RunningServer::stop() {
  co_await proxy_->save();
  co_await control_->finish();
}

}  // namespace tailorfs
