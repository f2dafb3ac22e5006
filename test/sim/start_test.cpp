// What it costs to start a client, and to leave it idle.
#include "test/sim/scenario.h"

namespace tailorfs::sim {
namespace {

// TLS 1.3 adds one round trip, and is outside the simulation.
TEST_CASE("a new client answers its first call within four round trips, the connection's included") {
  WorldOptions options = session(any_model());
  options.path.round_trip = 1s;  // So that all else is small beside it.
  World world(options);
  ClientMachine& client = world.client(0);
  client.crash(Crash::process);
  world.run_for(5s);

  const Instant start = world.runtime().now();
  client.start();
  User user(world, 0);
  user.stat(user.root());
  CHECK((world.runtime().now() - start) / options.path.round_trip <= 4);
}

TEST_CASE("a client that has left connects again only when a call needs it") {
  World world(session(Model::delegation));
  put_old(world, "file", "content");
  User user(world, 0);
  ClientMachine& client = world.client(0);
  world.run(client.proxy().save());
  world.run_for(1h);
  CHECK(client.path().connections() == 1);
  CHECK(user.read("file") == "content");
  CHECK(client.path().connections() == 2);
}

}  // namespace
}  // namespace tailorfs::sim
