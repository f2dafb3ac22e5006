// `offline: read`: what is cached stays readable while the server is away, and all else waits.
#include "test/sim/scenario.h"

namespace tailorfs::sim {
namespace {

WorldOptions reading_offline(Model model) {
  WorldOptions options = session(model);
  options.client.offline = Offline::read;
  options.client.prefetch = Prefetch::none;
  return options;
}

// Client 0 has listed the top and read "docs/cached", but has never read "docs/other".
struct Traveller {
  explicit Traveller(const WorldOptions& options) : world(options) {
    put_old(world, "docs/cached", pattern(200 * KiB));
    put_old(world, "docs/other", "never read");
    user.list("");
    user.list("docs");
    cached = user.open("docs/cached");
    other = user.open("docs/other");
    user.read(cached);
  }

  template <class T>
  bool waits(const Pending<T>& call) {
    world.run_for(5min);
    return !call->has_value();
  }

  World world;
  ClientMachine& client = world.client(0);
  User user{world, 0};
  Handle cached;
  Handle other;
};

TEST_CASE("offline, cached files are served within seconds of any cut, and for as long as it lasts") {
  Traveller traveller(reading_offline(any_model()));
  World& world = traveller.world;
  traveller.client.path().cut(GENERATE(Cut::reset, Cut::silent));
  for (const Duration pause : std::vector<Duration>{0s, 12s, 1min, 50min}) {
    world.run_for(pause);
    const Instant start = world.runtime().now();
    CHECK(same(traveller.user.read("docs/cached"), pattern(200 * KiB)));
    CHECK(traveller.user.list("docs") == std::set<std::string>{"cached", "other"});
    CHECK_FALSE(traveller.user.sees("docs/missing"));
    CHECK(traveller.user.call(FsstatArgs{traveller.user.root()}).ok());
    CHECK(world.runtime().now() - start < 4s);
  }
  CHECK(traveller.client.proxy().status().is_offline);
}

TEST_CASE("offline, what is not cached waits, and so does every change") {
  WorldOptions options = reading_offline(any_model());
  options.client.write_back = WriteBack::data;
  Traveller traveller(options);
  traveller.user.write(traveller.cached, 0, "mine" + pattern(64 * KiB - 4));
  REQUIRE(traveller.world.run(traveller.client.proxy().flush()));
  traveller.client.path().cut(Cut::reset);
  traveller.world.run_for(2min);
  CHECK(traveller.user.read(traveller.cached).starts_with("mine"));

  const auto read = traveller.user.begin(ReadArgs{traveller.other, 0, 100});
  const auto write =
      traveller.user.begin(WriteArgs{traveller.cached, 0, Stability::file_sync, Bytes(std::string("late"))});
  User stranger(traveller.world, 0, {.uid = 7, .gid = 7});
  const auto unchecked = stranger.begin(ReadArgs{traveller.cached, 0, 100});
  CHECK(traveller.waits(read));
  CHECK(traveller.waits(write));
  CHECK(traveller.waits(unchecked));

  traveller.client.path().restore();
  CHECK(traveller.world.finish(read).data.view() == "never read");
  CHECK(traveller.world.finish(write).ok());
}

TEST_CASE("a client that restarts without its server serves its cache only with offline: read") {
  WorldOptions options = reading_offline(any_model());
  const bool reads_offline = GENERATE(true, false);
  if (!reads_offline) options.client.offline = Offline::wait;
  Traveller traveller(options);
  traveller.world.run_for(1s);
  traveller.client.path().cut(GENERATE(Cut::reset, Cut::silent));
  traveller.client.crash_and_restart(Crash::process);

  const auto read = traveller.user.begin(ReadArgs{traveller.cached, 0, 100});
  CHECK(traveller.waits(read) == !reads_offline);
  if (reads_offline) CHECK(same(User(traveller.world, 0).read("docs/cached"), pattern(200 * KiB)));
  traveller.client.path().restore();
  CHECK(traveller.world.finish(read).data.view() == pattern(200 * KiB).substr(0, 100));
}

TEST_CASE("offline, a file or a missing name that is known to be out of date is not served") {
  Traveller traveller(reading_offline(GENERATE(Model::polling, Model::delegation)));
  User writer(traveller.world, 1);
  const Handle growing = writer.create("docs/growing");
  wait_out_promise(traveller.world);
  const Handle docs = traveller.user.open("docs");
  traveller.user.list("docs");
  REQUIRE(traveller.user.read("docs/growing").empty());
  writer.write(growing, 0, "content");
  writer.create("docs/new");
  wait_out_promise(traveller.world);
  traveller.client.path().cut(Cut::reset);

  CHECK(same(traveller.user.read("docs/cached"), pattern(200 * KiB)));
  const auto read = traveller.user.begin(ReadArgs{growing, 0, 100});
  const auto lookup = traveller.user.begin(LookupArgs{docs, "new"});
  const auto listing = traveller.user.begin(ReaddirArgs{docs});
  CHECK(traveller.waits(read));
  CHECK(traveller.waits(lookup));
  CHECK(traveller.waits(listing));
  traveller.client.path().restore();
  CHECK(traveller.world.finish(read).data.view() == "content");
  CHECK(traveller.world.finish(lookup).ok());
}

TEST_CASE("offline, files whose delegations have only expired are served") {
  Traveller traveller(reading_offline(Model::delegation));
  traveller.world.run_for(2 * DelegationTerms().expiry);
  REQUIRE(traveller.world.server().proxy().status().held_files == 0);
  traveller.client.path().cut(Cut::reset);
  CHECK(same(traveller.user.read("docs/cached"), pattern(200 * KiB)));
  CHECK_FALSE(traveller.user.sees("docs/missing"));
}

TEST_CASE("offline, a warmed tree is whole, symlinks included") {
  World world(reading_offline(any_model()));
  put_old(world, "tree/deep/file", "content");
  User writer(world, 1);
  REQUIRE(writer
              .call(CreateArgs{
                  .directory = writer.open("tree"), .name = "link", .type = FileType::symlink, .target = "deep"})
              .ok());
  world.run_for(3s);
  WarmProgress progress;
  REQUIRE(world.run(world.client(0).proxy().warm({kOwner, {"tree"}}, &progress)));
  world.client(0).path().cut(Cut::reset);

  User user(world, 0);
  CHECK(user.list("tree") == std::set<std::string>{"deep", "link"});
  CHECK(user.read("tree/deep/file") == "content");
  CHECK(user.call(ReadlinkArgs{user.open("tree/link")}).target == "deep");
}

TEST_CASE("once the server is back, the model's promise holds again") {
  Traveller traveller(reading_offline(any_model()));
  traveller.client.path().cut(GENERATE(Cut::reset, Cut::silent));
  User writer(traveller.world, 1);
  writer.write(writer.open("docs/cached"), 0, "changed");
  wait_out_promise(traveller.world);
  CHECK(same(traveller.user.read("docs/cached"), pattern(200 * KiB)));

  traveller.client.path().restore();
  traveller.world.run_for(20s);
  CHECK(traveller.user.read("docs/cached").starts_with("changed"));
  CHECK_FALSE(traveller.client.proxy().status().is_offline);
}

TEST_CASE("a server that is slow to answer a call is not taken to be away") {
  WorldOptions options = reading_offline(Model::close_to_open);
  options.origin.delay = 5s;
  World world(options);
  put_old(world, "file", "old");
  User reader(world, 0);
  reader.read("file");
  User writer(world, 1);
  writer.write(writer.open("file"), 0, "new");
  CHECK(reader.read("file") == "new");
}

}  // namespace
}  // namespace tailorfs::sim
