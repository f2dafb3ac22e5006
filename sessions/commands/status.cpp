#include <fmt/format.h>

#include <cerrno>
#include <thread>

#include "sessions/commands/commands.h"
#include "sessions/commands/target.h"
#include "sessions/control/control.h"
#include "sessions/os/small_file.h"
#include "sessions/os/units.h"
#include "sessions/report/activity.h"
#include "sessions/report/report_json.h"
#include "sessions/report/status_text.h"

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

Result<std::string> ask_for_json(const std::string& folder, bool server) {
  const Result<std::string> answer = ask_proxy(folder, kStatusRequest);
  return !answer && answer.error().code == ESRCH ? not_running(folder, server) : answer;
}

// Each line replaces the one that was there, so nothing flickers.
std::string over_last_view(std::string_view view) {
  std::string drawn = "\x1b[H";
  for (const char letter : view) drawn += letter == '\n' ? "\x1b[K\n" : std::string(1, letter);
  return drawn + "\x1b[J";
}

}  // namespace

Result<void> status(const SessionSource& target, StatusOptions options) {
  const Result<std::string> folder = find_proxy(target, options.server);
  if (!folder) return folder.error();
  const Result<std::string> answer = ask_for_json(*folder, options.server);
  if (!answer) return answer.error();
  if (options.json) {
    fmt::print("{}", *answer);  // Untouched, since a newer proxy has fields that we do not know.
    return {};
  }
  const Result<StatusReport> report = parse_status(*answer);
  if (!report) return Error{report.error().code, report.error().message + ", or use --json"};
  fmt::print("{}", describe_status(*report));
  return {};
}

Result<void> top(const SessionSource& target, const TopOptions& options) {
  const Result<Duration> interval = parse_duration(options.interval);
  if (!interval) return Error{kWrongCall, "--interval: " + interval.error().message};
  if (*interval < 10ms) return Error{kWrongCall, "--interval: the least is 10ms"};
  const Result<std::string> folder = find_proxy(target, options.server);
  if (!folder) return folder.error();

  const bool on_terminal = isatty(STDOUT_FILENO) != 0;
  StatusReport before;
  for (uint64_t shown = 1;; ++shown) {
    const Result<std::string> answer = ask_for_json(*folder, options.server);
    const Result<StatusReport> report = answer ? parse_status(*answer) : answer.error();
    if (!report) return report.error();
    const std::string view = describe_activity(before, *report);
    const Result<void> written = write_all(STDOUT_FILENO, on_terminal ? over_last_view(view) : view + "\n");
    if (!written && written.error().code != EPIPE)
      return system_error("cannot write to standard output", written.error().code);
    if (!written || shown == options.count) return {};
    before = *report;
    std::this_thread::sleep_for(*interval);
  }
}

}  // namespace tailorfs::commands
