#include "test/sim/random/peer_faults.h"

#include <fmt/format.h>

namespace tailorfs::sim {
namespace {

constexpr int kPeerFaults = 60;
constexpr int kBlockFolders = 16;

// Only clean data: what is delayed has no second copy.
void damage_blocks(MemoryDisk& disk, VirtualRuntime& dice) {
  for (int number = 0; number < kBlockFolders; ++number) {
    const std::string folder = fmt::format("blocks/{:x}", number);
    const Result<std::vector<std::string>> names = disk.list(folder);
    for (size_t i = 0; names && i < names->size(); ++i) {
      const auto file = disk.open_file(folder + "/" + (*names)[i], Disk::Open::existing);
      if (file) std::ignore = (*file)->write(dice.below(*(*file)->size() + 1), "damage");
    }
  }
}

// A small cache is empty before the call first waits. It must not wait on, since the proxy may crash.
void evict_all(ProxyClient& proxy) {
  Scope at_once;
  at_once.spawn(proxy.invalidate(""));
}

void to_each_path(World& world, size_t holder, const std::function<void(Path&)>& action) {
  for (size_t reader = 0; reader < world.client_count(); ++reader) action(world.path(reader, holder));
}

void spoil_peer(World& world, size_t holder) {
  VirtualRuntime& dice = world.runtime();
  ClientMachine& client = world.client(holder);
  const uint64_t roll = dice.below(100);
  dice.trace(fmt::format("peer fault {}, client {}", roll, holder));
  if (roll < 25) {
    const Cut how = dice.one_of({Cut::reset, Cut::silent, Cut::replies});
    to_each_path(world, holder, [how](Path& path) { path.cut(how); });
  } else if (roll < 40) {
    const auto rate = dice.one_of<uint64_t>({50'000, 2'000'000});
    to_each_path(world, holder, [rate](Path& path) { path.shape = {.round_trip = 300ms, .bits_per_second = rate}; });
  } else if (roll < 70) {
    to_each_path(world, holder, [](Path& path) { path.garble_replies(true); });
  } else if (roll < 85) {
    damage_blocks(client.disk(), dice);
  } else if (client.running()) {
    evict_all(client.proxy());
  }
}

void add_to_tally(World& world, PeerTally& tally) {
  for (size_t index = 0; index < world.client_count(); ++index) {
    if (!world.client(index).running()) continue;
    const ClientStatus status = world.client(index).proxy().status();
    tally = {std::max(tally.bytes_from_peers, status.bytes_from_peers),
             std::max(tally.bytes_unchanged, status.bytes_unchanged),
             std::max(tally.rejected_blocks, status.peers.value_or(PeerStatus()).rejected_blocks)};
  }
}

Task<bool> spoil_peers(World* world, PeerTally* tally) {
  VirtualRuntime& runtime = world->runtime();
  const Duration pace = runtime.one_of<Duration>({100ms, 500ms, 2s});
  for (int fault = 0; fault < kPeerFaults; ++fault) {
    co_await runtime.sleep(runtime.up_to(pace));
    const size_t holder = runtime.below(world->client_count());
    spoil_peer(*world, holder);
    co_await runtime.sleep(runtime.up_to(2 * pace));
    to_each_path(*world, holder, [](Path& path) {
      path.restore();
      path.garble_replies(false);
      path.shape = WorldOptions().site;
    });
    add_to_tally(*world, *tally);
  }
  co_return true;
}

}  // namespace

void add_faulty_peers(World& world, PeerTally* tally) {
  for (size_t index = 0; index < world.client_count(); ++index) {
    if (index >= 2 && world.runtime().one_in(5)) continue;
    world.client(index).options.peers.emplace();
    world.client(index).save_and_restart();
  }
  world.begin(spoil_peers(&world, tally));
}

}  // namespace tailorfs::sim
