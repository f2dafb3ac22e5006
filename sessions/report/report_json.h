#pragma once

#include <string>
#include <vector>

#include "sessions/cache/conflict_folder.h"
#include "sessions/mount/mounting.h"
#include "sessions/report/status_report.h"

// All JSON that we give to commands and scripts. Its names are an interface.
namespace tailorfs {

// The control request that each proxy answers with `status_json`.
constexpr const char* kStatusRequest = "status";

std::string status_json(StatusReport report);
// Ignores fields that it does not know. Fails with EPROTO if one is missing, unless its member is a std::optional.
Result<StatusReport> parse_status(const std::string& text);
// Asks the proxy that runs in `folder`. It blocks, and fails with ESRCH if there is none.
Result<StatusReport> ask_for_status(const std::string& folder);

// For --ready-file.
std::string server_ready_json(Presence presence);
std::string client_ready_json(Presence presence, const NfsMount& mount);

std::string conflicts_json(const std::vector<Conflict>& conflicts);

}  // namespace tailorfs
