#include <cerrno>
#include <filesystem>

#include "sessions/daemon/running_client.h"
#include "sessions/daemon/running_server.h"
#include "sessions/report/report_json.h"
#include "sessions/report/status_text.h"
#include "test/support/catch.h"
#include "test/support/holds.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

// A polling server of an empty directory, and settings for a client that leave the model at its default.
struct LocalSession {
  LocalSession() {
    std::filesystem::create_directory(dir / "tree");
    settings.server = {.listen = {"127.0.0.1", 0}, .origin = dir / "tree", .state_dir = dir / "state"};
    Settings polling = settings;
    polling.terms.model = Model::polling;
    server = std::move(*loop.run(RunningServer::start(loop, polling)));
    settings.client.server = server->address();
    settings.client.cache_dir = dir / "cache";
  }

  Result<std::unique_ptr<RunningClient>> start_client() { return loop.run(RunningClient::start(loop, settings)); }

  std::string status_in_words(const std::string& folder) {
    return describe_status(*loop.run(loop.offload([&folder] { return ask_for_status(folder); })));
  }

  TempDir dir;
  EventLoop loop;
  Settings settings{.session = "work", .key = std::string(32, 'k')};
  std::unique_ptr<RunningServer> server;
};

TEST_CASE("a restarted client takes its last port, or another if that is taken") {
  LocalSession session;
  const auto port_of_a_run = [&session] { return *(*session.start_client())->serve_nfs(); };
  const Address first = port_of_a_run();
  CHECK(port_of_a_run() == first);

  const auto squatter = TcpNetwork(session.loop).listen(first);
  REQUIRE(squatter);
  CHECK(port_of_a_run() != first);
}

TEST_CASE("a locked folder or a busy port is refused with the setting to change") {
  LocalSession session;
  session.settings.client.listen = session.server->address();
  const auto client = session.start_client();
  CHECK(holds((*client)->serve_nfs().error().message, "stop what uses that port, or choose another with --set"));

  const Error locked = session.start_client().error();
  CHECK(locked.code == EBUSY);
  CHECK(holds(locked.message, "--set client.cache_dir="));
}

TEST_CASE("each proxy reports on the link between them, and the client shows the server's model") {
  LocalSession session;
  const auto client = session.start_client();
  REQUIRE(session.loop.run((*client)->proxy().connected()));

  const std::string of_client = session.status_in_words(session.settings.client.cache_dir);
  CHECK(holds(of_client, "work, polling"));
  CHECK(holds(of_client, "connected to " + session.server->address().to_string()));
  CHECK(holds(session.status_in_words(session.settings.server.state_dir), "1 connected"));
}

}  // namespace
}  // namespace tailorfs::test
