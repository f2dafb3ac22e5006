#include <fmt/core.h>

#include <cerrno>

#include "sessions/client_finder.h"
#include "sessions/commands/commands.h"
#include "sessions/control.h"
#include "sessions/reports.h"

namespace tailorfs::commands {
namespace {

// The folder that holds the control socket of the proxy that `target` names.
Result<std::string> find_proxy(const SessionSource& source, bool server) {
  const Result<Target> target = Target::find(source);
  if (!target) return target.error();
  if (!server) return target->cache_dir();
  if (target->mount) return Error{kWrongCall, "--server needs the session file, on the server's machine"};
  return target->settings->server.state_dir;
}

Error not_running(const std::string& folder, bool server) {
  if (server) return {ESRCH, fmt::format("no server is running in {}; start one with `tailorfs server`", folder)};
  return {ESRCH,
          fmt::format("no client is running in {}; start one with `tailorfs mount`, or add --server to ask the server",
                      folder)};
}

}  // namespace

Result<void> status(const SessionSource& target, StatusOptions options) {
  const Result<std::string> folder = find_proxy(target, options.server);
  if (!folder) return folder.error();
  const Result<std::string> report = ask_proxy(*folder, kStatusRequest);
  if (!report) return report.error().code == ESRCH ? not_running(*folder, options.server) : report.error();
  const Result<std::string> text = options.json ? report : describe_report(*report);
  if (!text) return text.error();
  fmt::print("{}", *text);
  return {};
}

}  // namespace tailorfs::commands
