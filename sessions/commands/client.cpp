#include <fmt/format.h>

#include "common/base/log.h"
#include "sessions/commands/commands.h"
#include "sessions/daemon/running_client.h"
#include "sessions/daemon/startup.h"
#include "sessions/os/process.h"
#include "sessions/os/small_file.h"
#include "sessions/os/unix_socket.h"
#include "sessions/report/report_json.h"

namespace tailorfs::commands {
namespace {

// The link logs why it is down, and goes on trying.
Task<Result<SessionTerms>> first_terms(Runtime& runtime, RunningClient& client) {
  ProxyClient& proxy = client.proxy();
  while (true) {
    const Result<SessionTerms> terms = co_await proxy.connected();
    if (terms) co_return client.own_terms(*terms);
    if (is_lasting(terms.error())) co_return terms;
    if (const ClientStatus now = proxy.status(); now.is_offline && now.last_terms)
      co_return client.own_terms(*now.last_terms);
    co_await runtime.sleep(50ms);
  }
}

// Tells scripts and the user how to mount. The options depend on the model, and the server's choice of that binds.
class Announcer {
 public:
  Announcer(const Settings& settings, const Presence& presence, std::string ready_file)
      : presence_(presence),
        mount_{reachable(presence.listen.value()), settings.session, settings.terms.model,
               settings.terms.read_only || settings.client.read_only},
        ready_file_(std::move(ready_file)) {}

  Result<void> write_ready_file() const {
    return ready_file_.empty() ? Result<void>() : deliver_file(ready_file_, client_ready_json(presence_, mount_));
  }

  Result<void> announce(const SessionTerms& terms) {
    if (terms.model != mount_.model)
      log::info("the server's consistency is {}, and that binds", model_name(terms.model));
    if (terms.model != mount_.model || terms.read_only != mount_.read_only) {
      mount_.model = terms.model;
      mount_.read_only = terms.read_only;
      // The reader of a stream has gone on.
      if (auto written = is_stream(ready_file_) ? Result<void>() : write_ready_file(); !written) return written;
    }
    // Nobody need be reading.
    std::ignore =
        write_all(STDOUT_FILENO, fmt::format("mount -t nfs -o {} {} /mnt\n", mount_.options(), mount_.source()));
    return {};
  }

 private:
  Presence presence_;
  NfsMount mount_;
  std::string ready_file_;
};

Task<void> announce_or_stop(Task<Result<SessionTerms>> connecting, Announcer* announcer, Result<void>* outcome,
                            StopRequest* stop) {
  const Result<SessionTerms> terms = co_await connecting;
  *outcome = terms ? announcer->announce(*terms) : terms.error();
  if (!*outcome) stop->raise();
}

}  // namespace

Result<void> client(const SessionSource& file, const std::string& ready_file) {
  const Result<Settings> settings = load_session(file, Role::client);
  if (!settings) return settings.error();
  if (settings->client.via == Via::fuse)
    log::warning("client.via is fuse, but this command only serves NFS; `tailorfs mount` and fstab mount through FUSE");

  EventLoop loop;
  const auto started = loop.run(RunningClient::start(loop, *settings));
  if (!started) return started.error();
  RunningClient& running = **started;
  const Result<Address> bound = running.serve_nfs();
  if (!bound) return bound.error();

  StopRequest stop(loop);
  Announcer announcer(*settings, running.presence(), ready_file);
  Result<void> outcome = announcer.write_ready_file();
  if (!outcome) return outcome;
  notify_ready();
  Scope scope;
  scope.spawn(announce_or_stop(first_terms(loop, running), &announcer, &outcome, &stop));
  scope.spawn(shrink_forever(loop));
  loop.run(stop.wait());
  return outcome ? loop.run(running.stop()) : outcome;
}

}  // namespace tailorfs::commands
