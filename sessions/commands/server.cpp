#include "common/base/log.h"
#include "sessions/commands/commands.h"
#include "sessions/daemon/running_server.h"
#include "sessions/os/process.h"
#include "sessions/os/small_file.h"
#include "sessions/os/unix_socket.h"
#include "sessions/report/report_json.h"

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
    if (auto written = deliver_file(ready_file, server_ready_json(running.presence())); !written) return written;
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
