#pragma once

#include <map>
#include <optional>
#include <string>
#include <variant>

#include "proxy-client/api/client_status.h"
#include "proxy-server/api/server_status.h"

// A running proxy's status. The text of `status`, the view of `top`, the metrics and the JSON are all made from it.
//
// To add a value, give it a member here or in the proxy's own status, and a line in report_json.cpp. A command may be
// newer than the proxy that it asks, so make that member a std::optional.
namespace tailorfs {

struct Settings;

// A proxy's process, and the ports that it has bound.
struct Presence {
  int pid = 0;
  std::optional<Address> listen;  // A client that serves only FUSE has none.
  std::optional<Address> peers;
  std::optional<Address> metrics;
  std::optional<std::string> metrics_trouble;  // Why that port could not be bound.
};

struct ClientReport {
  ClientStatus status;
  Address server;
  std::string cache_dir;
  std::string write_back;             // The mode in effect, which the server's model may have lowered.
  std::optional<std::string> advice;  // What would remove the round trips for changes, if those dominate.
};

struct ServerReport {
  ServerStatus status;
  std::string origin;
};

struct StatusReport {
  Presence presence;
  Duration uptime{};
  std::string session;
  std::string profile;

  // The session's terms and the operations stand here by name, since a newer proxy may report a model or a procedure
  // that we do not know. Use these: in a report that was read from JSON, `status` has neither.
  std::string consistency;
  std::string identity;
  bool read_only = false;
  std::map<std::string, OperationCount> operations;  // A client's from programs, or a server's on its origin.

  std::variant<ClientReport, ServerReport> proxy;

  // One of these two is null.
  const ClientReport* client() const { return std::get_if<ClientReport>(&proxy); }
  const ServerReport* server() const { return std::get_if<ServerReport>(&proxy); }
  std::string_view role() const { return server() != nullptr ? "server" : "client"; }
};

StatusReport client_report(const Settings& settings, Presence presence, Duration uptime, ClientStatus status);
StatusReport server_report(const Settings& settings, Presence presence, Duration uptime, ServerStatus status);

// Makes a client's report fit for a user who does not own the mount: it then has no path but of that user's own calls.
void hide_paths_of_others(StatusReport& report, uint32_t uid);

}  // namespace tailorfs
