// A file whose store the origin lets neither finish nor go back keeps its lock. Nothing else may wait for that.
#include "test/sim/holding.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {
namespace {

// The server crashes in a store to "work/stuck", and meanwhile the file passes to another owner.
struct StuckStore {
  explicit StuckStore(const WorldOptions& options) : world(options) {
    world.tree().put("work/other", "other");
    put_old(world, "work/stuck", "old");
    work = user.open("work");
    stuck = user.open("work/stuck");
    other = user.open("work/other");
    RawClient raw(world, client.options.server);
    link::StoreArgs store{{{{0, Bytes("stored")}}}, stuck};
    store.size = 6;
    raw.begin(store);
    world.run_until([&] { return world.tree().content("work/stuck") != "old"; });
    world.server().crash(Crash::process);
    give_to(kOwner.uid + 1);
    world.server().start();
    world.run_for(5s);
  }

  void give_to(uint32_t owner) {
    REQUIRE(world.tree().apply(kRoot, SetattrArgs{world.tree().find("work/stuck").value(), {.uid = owner}}).ok());
  }
  void reconnect() {
    client.path().cut(Cut::reset);
    client.path().restore();
    world.run_for(2s);
  }
  template <class T>
  bool ends_soon(const Pending<T>& call) {
    world.run_for(5s);
    return call->has_value();
  }

  World world;
  ClientMachine& client = world.client(0);
  User user{world, 0};
  Handle work;
  Handle stuck;
  Handle other;
};

TEST_CASE("a change that waits for a stuck file holds up no other file, across reconnects too") {
  WorldOptions options = session(any_model(), 1);
  options.seed = GENERATE(1, 2, 3);  // Locks are taken in the order of their handles.
  StuckStore test(options);
  const int change = GENERATE(0, 1, 2, 3);
  CAPTURE(change);
  if (change == 0) test.user.begin(WriteArgs{test.stuck, 0, Stability::file_sync, Bytes("later")});
  if (change == 1) test.user.begin(SetattrArgs{test.stuck, {.mode = 0600}});
  if (change == 2) test.user.begin(LinkArgs{test.stuck, test.work, "linked"});
  if (change == 3) test.user.begin(RenameArgs{test.work, "stuck", test.work, "moved"});
  test.world.run_for(1s);
  for (int i = 0; i < 3; ++i) test.reconnect();

  REQUIRE(test.client.proxy().status().link.connected);
  CHECK(test.ends_soon(test.user.begin(WriteArgs{test.other, 0, Stability::file_sync, Bytes("OTHER")})));
  CHECK(test.ends_soon(test.user.begin(CreateArgs{test.work, "made", FileType::regular, {.mode = 0644}})));

  test.give_to(kOwner.uid);
  test.world.run_for(5s);
  CHECK(test.world.tree().content(change == 3 ? "work/moved" : "work/stuck") == (change == 0 ? "laterd" : "stored"));
  CHECK(test.world.tree().find("work/linked").has_value() == (change == 2));
}

TEST_CASE("a change that still waits when its client connects again is never made") {
  StuckStore test(session(Model::close_to_open, 1));
  RawClient first(test.world, test.client.options.server);
  link::StoreArgs store{{{{0, Bytes("early")}}}, test.stuck};
  store.size = 5;
  const link::NameChange removal{.kind = link::NameChange::Kind::rename,
                                 .request = {{1, 2}},
                                 .credential = kOwner,
                                 .file = test.stuck,
                                 .from = {test.work, "stuck"},
                                 .to = {test.work, "delayed"}};
  first.begin(store);
  first.begin(WriteArgs{test.stuck, 0, Stability::file_sync, Bytes("early")});
  first.begin(WriteArgs{test.stuck, link::kEndOfFile, Stability::file_sync, Bytes("early")});
  first.begin(SetattrArgs{test.stuck, {.size = 1}});
  first.begin(link::ReplayArgs{.file = test.stuck, .extents = {{0, Bytes("early")}}});
  first.begin(RemoveArgs{test.work, "stuck"});
  first.begin(link::NamesArgs{{removal}});
  test.world.run_for(500ms);

  RawClient second(test.world, test.client.options.server);
  const auto later = second.begin(WriteArgs{test.stuck, 0, Stability::file_sync, Bytes("LATER")});
  test.give_to(kOwner.uid);
  CHECK(test.ends_soon(later));
  CHECK(test.world.tree().content("work/stuck") == "LATERd");
}

TEST_CASE("calls that wait for a stuck file do not pile up with each reconnect") {
  StuckStore test(session(Model::close_to_open, 1));
  test.user.begin(GetattrArgs{test.stuck});
  test.user.begin(ReadArgs{test.stuck, 0, 100});
  test.user.begin(SetattrArgs{test.stuck, {.mode = 0600}});
  for (int i = 0; i < 20; ++i) test.reconnect();
  const uint64_t looks = test.world.origin().calls("ACCESS");
  test.give_to(kOwner.uid);
  test.world.run_for(5s);
  CHECK(test.world.origin().calls("ACCESS") - looks < 15);
}

TEST_CASE("listings, prefetch, delayed names and the search for direct changes pass a stuck file by") {
  WorldOptions options = delaying_names();
  options.server.rescan = 4s;
  StuckStore test(options);
  RawClient raw(test.world, test.client.options.server);

  const auto listed = raw.begin(ReaddirArgs{.directory = test.work, .plus = true});
  CHECK((test.ends_soon(listed) && (**listed)->entries.size() == 4));

  const link::FetchArgs both{{{test.stuck, 0, 100}, {test.other, 0, 100}}};
  const auto fetched = test.world.begin(link::call(raw.channel, both, {kOwner, {}, Priority::background}));
  CHECK((test.ends_soon(fetched) && (**fetched)->reads.at(1).data.view() == "other"));

  const auto rename = [&](const Handle& file, const std::string& from, uint64_t request) {
    return link::NameChange{.kind = link::NameChange::Kind::rename,
                            .request = {{request, 1}},
                            .credential = kOwner,
                            .file = file,
                            .from = {test.work, from},
                            .to = {test.work, from + "2"}};
  };
  const auto renamed = raw.begin(link::NamesArgs{{rename(test.stuck, "stuck", 1), rename(test.other, "other", 2)},
                                                 {{test.stuck, kOwner}, {test.other, kOwner}}});
  REQUIRE(test.ends_soon(renamed));
  CHECK((**renamed)->outcomes == std::vector{Status::jukebox, Status::ok});

  // A reclaimed file is among those that the server keeps looking at.
  REQUIRE(test.user.read(test.other) == "other");
  test.world.tree().put("work/other2", "changed");
  test.world.run_for(2 * options.server.rescan);
  CHECK(test.user.read(test.other) == "changed");
}

TEST_CASE("a batch of delayed names ends although a change that waits for another names a stuck file") {
  StuckStore test(writing_back());
  test.user.write(test.other, 0, "OTHER");
  test.user.write(test.other, 0, "delayed");
  REQUIRE(test.client.proxy().status().dirty_bytes > 0);

  // The first is put off until that client has flushed, so the second is not even tried.
  using Kind = link::NameChange::Kind;
  link::NamesArgs batch{
      {{Kind::link, {{1, 1}}, kOwner, test.other, {}, {test.work, "linked"}},
       {Kind::rename, {{2, 1}}, kOwner, test.other, {test.work, "linked"}, {test.work, "stuck"}},
       {Kind::create, {{3, 1}}, kOwner, link::mint_handle(test.world.runtime()), {}, {test.work, "made"}}},
      {{test.stuck, kOwner}, {test.work, kOwner}}};
  batch.changes[1].victim = {test.stuck, true};
  RawClient raw(test.world, test.client.options.server);
  const auto sent = raw.begin(batch);
  REQUIRE(test.ends_soon(sent));
  CHECK((**sent)->outcomes == std::vector{Status::jukebox, Status::jukebox, Status::ok});
}

}  // namespace
}  // namespace tailorfs::sim
