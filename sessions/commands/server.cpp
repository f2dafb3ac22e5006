#include "common/log.h"
#include "sessions/commands/commands.h"
#include "sessions/process.h"
#include "sessions/reports.h"
#include "sessions/running_server.h"
#include "sessions/small_file.h"
#include "sessions/unix_socket.h"

namespace tailorfs::commands {

Result<void> server(const SessionSource& file, const std::string& ready_file) {
  const Result<Settings> settings = load_session(file, Role::server);
  if (!settings) return settings.error();

  EventLoop loop;
  const auto started = loop.run(RunningServer::start(loop, *settings));
  if (!started) return started.error();
  RunningServer& running = **started;

  StopRequest stop(loop);
  if (!ready_file.empty()) {
    if (auto written = deliver_file(ready_file, server_ready_report(running.presence())); !written) return written;
  }
  notify_ready();
  log::info("session {} serves {} on {}, with {} consistency", settings->session, settings->server.origin,
            running.address().to_string(), model_name(settings->terms.model));
  Scope scope;
  scope.spawn(shrink_forever(loop));
  loop.run(stop.wait());
  loop.run(running.stop());
  return {};
}

}  // namespace tailorfs::commands
