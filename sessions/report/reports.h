#pragma once

#include <optional>
#include <string>

#include "proxy-client/proxy_client.h"
#include "proxy-server/proxy_server.h"
#include "sessions/cache/conflict_folder.h"
#include "sessions/config/settings.h"
#include "sessions/mount/mounting.h"

// The JSON that the proxies give to commands and scripts. Its names are an interface.
namespace tailorfs {

// The control request that each proxy answers with its report.
constexpr const char* kStatusRequest = "status";

// What a running proxy adds to its status.
struct Presence {
  std::optional<Address> listen;
  std::optional<Result<Address>> metrics;
  Duration uptime{};
  std::optional<Address> peers;
};

std::string server_report(const Settings& settings, const Presence& presence, const ServerStatus& status);
std::string client_report(const Settings& settings, const Presence& presence, const ClientStatus& status);

std::string conflicts_report(const std::vector<Conflict>& conflicts);

// For --ready-file.
std::string server_ready_report(const Presence& presence);
std::string client_ready_report(const Presence& presence, const NfsMount& mount);

}  // namespace tailorfs
