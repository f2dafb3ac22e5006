#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/plain_text.h"
#include "common/net/tcp_network.h"
#include "proxy-client/link/probe.h"
#include "proxy-client/proxy_client.h"
#include "proxy-server/origin/nfs_origin.h"
#include "rpc/transport/tls.h"
#include "sessions/commands/commands.h"
#include "sessions/daemon/startup.h"
#include "sessions/os/deadline.h"
#include "sessions/os/units.h"

namespace tailorfs::commands {
namespace {

// One that is missing will be made.
Result<void> check_own_folder(std::string_view setting, const std::string& path) {
  struct stat found{};
  if (stat((path + "/").c_str(), &found) == 0 || errno != ENOTDIR) return {};
  return Error{kWrongCall,
               fmt::format("{}: {} is not a folder, and cannot be made one; choose another", setting, path)};
}

// Each of these gives a line for the user.

Result<std::string> check_directory(const std::string& path) {
  const std::string doing = "cannot use the exported directory " + path;
  if (access((path + "/.").c_str(), R_OK | X_OK) != 0) return system_error(doing);
  return fmt::format("the origin {} is a local directory", path);
}

Task<Result<std::string>> check_nfs_origin(EventLoop& loop, std::string text) {
  const Result<NfsUrl> url = NfsUrl::parse(text);
  if (!url) co_return url.error();
  TcpNetwork network(loop);
  const auto origin = co_await open_nfs_origin(loop, network, *url);
  if (!origin) co_return origin.error();

  GetattrArgs root;
  root.file = co_await (*origin)->root();
  const Caller caller{};
  const Instant start = loop.now();
  const FileReply reply = co_await (*origin)->call(caller, root);
  if (!reply.ok())
    co_return Error{to_errno(reply.status), fmt::format("the origin {} answers: {}", text, describe(reply.status))};
  co_return fmt::format("the origin {} answers in {}", text, format_duration(loop.now() - start));
}

Result<std::string> check_origin(EventLoop& loop, const ServerSettings& server) {
  if (server.exports_directory()) return check_directory(server.origin);
  return loop.run(with_deadline(loop, check_nfs_origin(loop, server.origin), "the origin " + server.origin));
}

Result<std::string> check_server(EventLoop& loop, const Settings& settings) {
  TcpNetwork tcp(loop);
  const auto tls = make_tls_network(tcp, loop, settings.session, settings.key);
  const std::string server = "the server at " + settings.client.server.to_string();
  const Result<Probe> probe = loop.run(with_deadline(loop, probe_server(loop, *tls, settings.client.server), server));
  if (!probe) return advise_on_link(probe.error());
  return fmt::format("{} answers in {}, and its consistency is {}", server, format_duration(probe->round_trip),
                     model_name(probe->terms.model));
}

}  // namespace

Result<void> check(const SessionSource& file) {
  const Result<Settings> settings = load_session(file, Role::either);
  if (!settings) return settings.error();
  if (!settings->server.origin.empty()) {
    if (auto usable = check_own_folder("server.state_dir", settings->server.state_dir); !usable) return usable;
  }
  if (!settings->client.server.host.empty()) {
    if (auto usable = check_own_folder("client.cache_dir", settings->client.cache_dir); !usable) return usable;
  }
  fmt::print("ok: {} describes the session {}\n", one_line(file.path), settings->session);

  EventLoop loop;
  std::vector<Result<std::string>> findings;
  if (!settings->server.origin.empty()) findings.push_back(check_origin(loop, settings->server));
  if (!settings->client.server.host.empty()) findings.push_back(check_server(loop, *settings));

  // One file serves both ends, but a client cannot see the origin, and the server may be yet to start. So one answer
  // is enough, unless the other is a refusal.
  bool answered = false;
  std::string failures;
  for (const Result<std::string>& finding : findings) {
    if (!finding && is_lasting(finding.error())) return finding.error();
    if (finding) fmt::print("ok: {}\n", one_line(*finding));
    if (!finding) failures += (failures.empty() ? "" : "; and ") + finding.error().message;
    answered = answered || finding;
  }
  if (!answered) return Error{EHOSTUNREACH, failures};
  if (!failures.empty()) fmt::print("note: {}\n", one_line(failures));
  return {};
}

}  // namespace tailorfs::commands
