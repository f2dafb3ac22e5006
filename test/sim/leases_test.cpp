// The server's list of leases, on a disk of its own.
#include "proxy-server/consistency/leases.h"

#include "proxy-server/export/export.h"
#include "test/sim/scenario.h"

namespace tailorfs::sim {
namespace {

// A client's lease has just run out, and the server is taking it off the list.
struct Lapsing {
  static constexpr ClientId kClient{7};

  Lapsing() {
    const auto opened = world.begin(Export::open(world.runtime(), *store, world.origin().files()));
    world.run_until([&] { return opened->has_value(); });
    files = std::move(***opened);
    leases.emplace(
        ModelContext{world.runtime(), *store, files->parts().inspector, files->parts().clock, world.server().options});
    leases->join({kClient}, nullptr);
    applied = world.finish(heartbeat()).timestamp;
    REQUIRE(holds_lease());
    world.run_until([&] { return !store->get(key); });
  }

  Pending<link::GetinvReply> heartbeat() { return world.begin(leases->heartbeat(kClient, applied)); }
  bool holds_lease() { return leases->holds_lease(leases->holder_of(kClient)); }
  bool is_durably_listed() { return store->get(key) && store->is_saved(key); }

  World world{session(Model::delegation, 0)};
  MemoryDisk disk{world.runtime()};
  std::unique_ptr<KeyValueStore> store = std::move(*KeyValueStore::open(world.runtime(), disk, "state", 1));
  std::string key = pack('c', kClient);
  std::unique_ptr<Export> files;
  std::optional<Leases> leases;
  Timestamp applied = Timestamp::none;
};

TEST_CASE_METHOD(Lapsing, "a client that comes back as its lease lapses gets none while the disk refuses to list it") {
  disk.set_full(true);
  for (int beat = 0; beat < 2; ++beat) {
    CHECK(world.finish(heartbeat()).force_invalidate);
    CHECK_FALSE(holds_lease());
  }
  disk.set_full(false);
  CHECK_FALSE(world.finish(heartbeat()).force_invalidate);
  CHECK(holds_lease());
  CHECK(is_durably_listed());
}

TEST_CASE_METHOD(Lapsing, "a heartbeat that is sent again as a lease lapses also waits until the client is listed") {
  const auto first = heartbeat();
  CHECK_FALSE(world.finish(heartbeat()).force_invalidate);
  CHECK(is_durably_listed());
  CHECK_FALSE(world.finish(first).force_invalidate);
}

}  // namespace
}  // namespace tailorfs::sim
