#include "test/sim/random/faults.h"

#include <fmt/format.h>

namespace tailorfs::sim {
namespace {

// Gives what mends it.
std::function<void()> strike(World& world) {
  VirtualRuntime& dice = world.runtime();
  const size_t index = dice.below(world.client_count());
  ClientMachine& client = world.client(index);
  const uint64_t roll = dice.below(100);
  dice.trace(fmt::format("fault {}, client {}", roll, index));
  if (roll < 25) {
    client.path().cut(dice.one_of({Cut::reset, Cut::silent, Cut::replies}));
    return [&client] { client.path().restore(); };
  }
  if (roll < 32 && client.running()) {
    client.disk().set_full(true);
    return [&client, is_killed = roll < 28] {
      if (is_killed) client.crash(Crash::process);
      client.disk().set_full(false);
      client.start();
    };
  }
  if (roll < 60) {
    client.crash(Crash::process);
    return [&client] { client.start(); };
  }
  if (roll < 85) {
    world.server().crash(dice.one_of({Crash::process, Crash::machine}));
    return [&world] { world.server().start(); };
  }
  world.origin().crash(dice.one_in(2));
  return [&world] { world.origin().start(); };
}

}  // namespace

Task<void> await_next_fault(World* world, Duration between) {
  VirtualRuntime& runtime = world->runtime();
  co_await runtime.sleep(runtime.up_to(between));
  if (runtime.one_in(3)) co_return;
  co_await runtime.wait_for(world->origin().changed(), 1s);
  const Duration aim = runtime.one_of<Duration>({100us, 2ms, 50ms});
  co_await runtime.sleep(runtime.up_to(aim));
}

Task<void> mend_after(VirtualRuntime* runtime, Duration outage, std::function<void()> mend) {
  co_await runtime->sleep(outage);
  mend();
}

Task<void> strike_forever(World* world, Duration between, Scope* episodes) {
  VirtualRuntime& runtime = world->runtime();
  while (true) {
    co_await await_next_fault(world, between);
    const Duration longest = runtime.one_of<Duration>({10ms, 1s});
    const Duration outage = runtime.up_to(longest);
    episodes->spawn(mend_after(&runtime, outage, strike(*world)));
    co_await episodes->join();
  }
}

}  // namespace tailorfs::sim
