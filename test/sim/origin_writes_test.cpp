// What replays, stores and stamps cost at the origin, and what they leave there.
#include "proxy-server/stores/stagings.h"
#include "test/sim/holding.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {
namespace {

// A store that replaces a large file with one that is nearly all holes.
struct SparseStore {
  static constexpr uint64_t kSize = 40 * MiB;

  explicit SparseStore(bool is_staged) {
    old.replace(0, link::kStoreBlock, link::kStoreBlock, 'o').replace(kSize / 4, 6, "middle");
    fresh.replace(0, 3, "new").replace(kSize / 2, 4, "more");
    put_old(world, "file", old);
    store.file = raw.call(LookupArgs{raw.root, "file"}).file;
    store.size = kSize;
    store.mtime = WallTime(1000s);
    store.blocks = {{0, Bytes("new")}, {kSize / 2, Bytes("more")}};
    if (!is_staged) return;
    store.staging = link::StagingId{1};
    store.staged_blocks = 2;
    REQUIRE(raw.call(link::StageArgs{{std::exchange(store.blocks, {})}, store.staging}).ok());
  }

  uint64_t changes() {
    return world.origin().calls("WRITE") + world.origin().calls("SETATTR") + world.origin().calls("COMMIT");
  }
  std::string at_origin() { return world.tree().content("file").value(); }

  World world{session(Model::whole_file, 1)};
  RawClient raw{world, world.client(0).options.server};
  std::string old = std::string(kSize, 0);
  std::string fresh = old;
  link::StoreArgs store;
};

TEST_CASE("a store of a sparse file neither reads nor writes its holes") {
  SparseStore test(GENERATE(false, true));
  REQUIRE(test.raw.call(test.store).ok());
  CHECK(test.world.origin().calls("READ") + test.changes() < 16);
  test.world.origin().crash();
  CHECK(same(test.at_origin(), test.fresh));
}

TEST_CASE("a store of a sparse file is finished whichever of its calls a crash comes after") {
  const uint64_t calls = GENERATE(2, 3, 4, 5, 6, 7, 8, 9);
  CAPTURE(calls);
  SparseStore test(calls % 2 == 0);
  test.raw.begin(test.store);
  test.world.run_until([&] { return test.changes() >= calls; });
  test.world.server().crash();
  if (GENERATE(false, true)) test.world.origin().crash();
  test.world.origin().start();
  test.world.server().start();
  CHECK(User(test.world, 0).stat(test.store.file).mtime == test.store.mtime);
  CHECK(same(test.at_origin(), test.fresh));
  CHECK(test.changes() < 24);
}

TEST_CASE("a store of a sparse file that the origin has no room for leaves the old file") {
  SparseStore test(false);
  test.store.size += MiB;
  test.store.blocks.push_back({SparseStore::kSize, Bytes("beyond")});
  test.world.tree().set_full(true);
  CHECK(test.raw.call(test.store).status == Status::no_space);
  CHECK(same(test.at_origin(), test.old));
}

TEST_CASE("a store of a sparse file that a crash has interrupted gives way to a direct writer") {
  SparseStore test(false);
  test.raw.begin(test.store);
  test.world.run_until([&] { return test.changes() >= 2; });
  test.world.server().crash();
  test.world.tree().put("file", "theirs");
  test.world.server().start();
  CHECK(User(test.world, 0).read("file") == "theirs");
}

TEST_CASE("the holes of a snapshot take no checksums") {
  World world(session(Model::whole_file, 0));
  MemoryDisk disk(world.runtime());
  const Stagings::Pointer copy = *Stagings(world.runtime(), disk).make();
  const std::string content = std::string(MiB, 0).replace(MiB / 2, 4, "data");
  REQUIRE(world.run(copy->write({{0, Bytes::copy_of(content)}})));
  CHECK(copy->checksums().size() == 1);
  CHECK(same(world.run(copy->read({0, MiB}))->view(), content));
}

TEST_CASE("a replay and a store by a squashed root both leave the mtime that the client has shown") {
  WorldOptions options = session(Model::close_to_open, 1);
  options.origin.squashes_root = true;
  World world(options);
  put_old(world, "file", "old", 0666);
  RawClient raw(world, world.client(0).options.server);
  const Handle file = raw.call(LookupArgs{raw.root, "file"}).file;
  const WallTime mtime(1000s);
  const auto mtime_after = [&](const auto& args) {
    return world.run(link::call(raw.channel, args, {kRoot, {{1, 1}}}))->wcc.after.value().mtime;
  };
  link::StoreArgs store{{{{0, Bytes("new")}}}, file};
  std::tie(store.size, store.mtime) = std::pair(3, mtime);
  CHECK(mtime_after(store) == mtime);
  CHECK(mtime_after(link::ReplayArgs{.file = file, .extents = store.blocks, .finish = {{3, mtime, mtime}}}) == mtime);
}

TEST_CASE("the stamp of a file whose mtime needs no setting costs one look") {
  World world(delaying_names());
  RawClient raw(world, world.client(0).options.server);
  const Handle file = link::mint_handle(world.runtime());
  REQUIRE(raw.call(link::NamesArgs{{{link::NameChange::Kind::create, {{1, 1}}, kOwner, file, {}, {raw.root, "new"}}}})
              .ok());
  const uint64_t looks = world.origin().calls("ACCESS");
  const WallTime ctime(1000s);
  const link::NamesReply reply = raw.call(link::NamesArgs{{}, {{file, kOwner, std::nullopt, ctime}}});
  CHECK(world.origin().calls("ACCESS") - looks == 1);
  CHECK(reply.side_effects.at(0).attributes.value().ctime == ctime);
  CHECK(raw.call(GetattrArgs{file}).attributes.value().ctime == ctime);
}

}  // namespace
}  // namespace tailorfs::sim
