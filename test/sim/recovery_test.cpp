// Cuts and crashes: each is a pause, and nothing happens twice.
#include "test/sim/scenario.h"

namespace tailorfs::sim {
namespace {

enum class Fault : uint8_t { cut, server_killed, server_power, origin_power, client_killed, client_power };

Fault any_fault() {
  return GENERATE(Fault::cut, Fault::server_killed, Fault::server_power, Fault::origin_power, Fault::client_killed,
                  Fault::client_power);
}

// Client 0 is the one that suffers. All is mended, though not yet up again, when this returns.
void strike(World& world, Fault fault, Duration outage = 100ms) {
  switch (fault) {
    case Fault::cut: world.client(0).path().cut(Cut::reset); break;
    case Fault::server_killed: world.server().crash(Crash::process); break;
    case Fault::server_power: world.server().crash(Crash::machine); break;
    case Fault::origin_power: world.origin().crash(); break;
    case Fault::client_killed: world.client(0).crash(Crash::process); break;
    case Fault::client_power: world.client(0).crash(Crash::machine); break;
  }
  world.run_for(outage);
  world.client(0).path().restore();
  world.origin().start();
  world.server().start();
  world.client(0).start();
}

// Each change would fail if it were made twice. The fault comes later each round, until it has passed every step of
// the server's work.
TEST_CASE("a change happens exactly once, wherever a fault interrupts it") {
  const Fault fault = any_fault();
  WorldOptions options = session(Model::close_to_open, 1);
  options.path.round_trip = 1ms;
  World world(options);
  User user(world, 0);
  const Handle root = user.root();
  for (Duration delay{}; delay < 6ms; delay += 150us) {
    CAPTURE(fault, delay.count());
    const auto interrupted = [&](const auto& args) {
      user.stat(root);
      const auto pending = user.begin(args);
      world.run_for(delay);
      strike(world, fault);
      auto reply = world.finish(pending);
      REQUIRE(reply.status == Status::ok);
      return reply;
    };
    const Handle file = interrupted(CreateArgs{root, "a", FileType::regular, {.mode = 0644}}).file.value();
    REQUIRE(user.open("a") == file);
    world.run_for(5s);  // A ctime that is younger may be presented anew after a restart.
    std::ignore = interrupted(SetattrArgs{file, {.size = 5}, user.stat(file).ctime});
    std::ignore = interrupted(LinkArgs{file, root, "b"});
    std::ignore = interrupted(RenameArgs{root, "b", root, "c"});
    std::ignore = interrupted(RemoveArgs{root, "a"});
    std::ignore = interrupted(CreateArgs{root, "d", FileType::directory, {.mode = 0755}});
    REQUIRE(user.list("") == std::set<std::string>{"c", "d"});
    REQUIRE(user.read("c") == std::string(5, 0));
    std::ignore = interrupted(RemoveArgs{root, "d", true});
    user.remove("c");
  }
}

TEST_CASE("a change that must fail still fails, wherever a fault interrupts it") {
  const Fault fault = any_fault();
  WorldOptions options = session(Model::close_to_open, 1);
  options.path.round_trip = 1ms;
  World world(options);
  put_old(world, "taken", "");
  User user(world, 0);
  const Handle root = user.root();
  for (Duration delay{}; delay < 5ms; delay += 150us) {
    CAPTURE(fault, delay.count());
    user.stat(root);
    const auto created = user.begin(CreateArgs{root, "taken"});
    const auto removed = user.begin(RemoveArgs{root, "absent"});
    const auto renamed = user.begin(RenameArgs{root, "absent", root, "taken"});
    world.run_for(delay);
    strike(world, fault);
    REQUIRE(world.finish(created).status == Status::exists);
    REQUIRE(world.finish(removed).status == Status::no_entry);
    REQUIRE(world.finish(renamed).status == Status::no_entry);
  }
}

TEST_CASE("a resent request gets its first answer, and undoes no later work") {
  World world(session(any_model()));
  const Fault fault = any_fault();
  put_old(world, "removed", "");
  put_old(world, "truncated", "old");
  User user(world, 0);
  User other(world, 1);
  const CreateArgs create{user.root(), "created", FileType::regular, {}, CreateMode::exclusive, Verifier{7}};
  const RemoveArgs remove{user.root(), "removed"};
  const SetattrArgs truncate{user.open("truncated"), {.size = 0}};
  const Handle created = user.call(create, {{1, 1}}).file.value();
  REQUIRE(user.call(remove, {{2, 2}}).ok());
  REQUIRE(user.call(truncate, {{3, 3}}).ok());
  other.write(created, 0, "later");
  other.create("removed", "later");
  other.write(truncate.file, 0, "later");

  strike(world, fault);
  CAPTURE(fault);
  CHECK(user.call(create, {{1, 1}}).file == created);
  CHECK(user.call(remove, {{2, 2}}).ok());
  CHECK(user.call(truncate, {{3, 3}}).ok());
  wait_out_promise(world);
  for (const char* name : {"created", "removed", "truncated"}) {
    CHECK(world.tree().content(name) == "later");
    CHECK(user.read(name) == "later");
  }
}

TEST_CASE("a write that was stuck in an abandoned connection does not overwrite a later one") {
  for (uint64_t seed = 1; seed <= 10; ++seed) {
    WorldOptions options = session(Model::close_to_open, 1);
    options.seed = seed;
    options.path.retransmission = 30s;
    World world(options);
    User user(world, 0);
    const Handle file = user.create("file");
    user.machine().path().cut(Cut::silent);
    const auto first = user.begin(WriteArgs{file, 0, Stability::file_sync, Bytes("old")});
    world.run_for(1s);
    user.machine().crash_and_restart(Crash::process);
    user.machine().path().restore();
    REQUIRE(world.finish(first).ok());
    user.write(file, 0, "new");
    world.run_for(1min);
    CHECK(world.tree().content("file") == "new");
  }
}

TEST_CASE("the verifier is steady while nothing fails") {
  World world(session(any_model()));
  User user(world, 0);
  const Handle file = user.create("file");
  const Verifier first = user.write(file, 0, "one", Stability::unstable);
  world.run_for(10min);
  CHECK(user.write(user.create("other"), 0, "two", Stability::unstable) == first);
  CHECK(user.commit(file) == first);
  world.origin().crash();
  CHECK(world.tree().content("file") == "one");
}

TEST_CASE("the verifier changes when the origin loses uncommitted data, whatever else fails as well") {
  World world(session(any_model()));
  const Fault fault = any_fault();
  User user(world, 0);
  const Handle file = user.create("file", "old");
  const Verifier written = user.write(file, 0, "new", Stability::unstable);
  strike(world, Fault::origin_power);
  strike(world, fault);
  REQUIRE(world.tree().content("file") == "old");
  CHECK(user.commit(file) != written);

  const Verifier again = user.write(file, 0, "new", Stability::unstable);
  CHECK(user.commit(file) == again);
  world.origin().crash();
  CHECK(world.tree().content("file") == "new");
}

TEST_CASE("data that the origin has lost leaves the cache once a commit shows the loss") {
  WorldOptions options = session(any_model());
  options.origin.tick = GENERATE(Duration(4ms), Duration(1h));
  World world(options);
  User user(world, 0);
  const Handle file = user.create("file", "old");
  const Verifier written = user.write(file, 0, "new", Stability::unstable);
  REQUIRE(user.read(file) == "new");
  strike(world, Fault::origin_power);
  REQUIRE(user.commit(file) != written);
  wait_out_promise(world);
  CAPTURE(options.origin.tick.count());
  CHECK(user.read("file") == "old");
}

TEST_CASE("an open file outlives a restart of either proxy and a wiped cache, also with 64-byte origin handles") {
  WorldOptions options = session(any_model());
  options.origin.long_handles = GENERATE(false, true);
  World world(options);
  put_old(world, "listed", "neighbour");
  User user(world, 0);
  const Handle file = user.create("file");
  user.list("");
  const Handle listed = user.open("listed");
  const uint64_t id = user.stat(file).file_id;
  const auto append = [&](std::string_view text) {
    user.write(file, user.stat(file).size, text, Stability::unstable);
    user.commit(file);
    CHECK(user.read(listed) == "neighbour");
  };
  world.server().crash_and_restart();
  append("1");
  user.machine().crash_and_restart();
  append("2");
  user.machine().crash();
  user.machine().disk().wipe();
  user.machine().start();
  append("3");
  CHECK(world.tree().content("file") == "123");
  CHECK(user.open("file") == file);
  CHECK(user.stat(file).file_id == id);
}

TEST_CASE("an append waits out a long outage, and resumes within seconds of its end") {
  World world(session(any_model()));
  const Fault fault = GENERATE(Fault::cut, Fault::server_killed, Fault::origin_power);
  User user(world, 0);
  const Handle file = user.create("log", "one ");
  const auto appended = user.begin(WriteArgs{file, 4, Stability::file_sync, Bytes("two")});
  strike(world, fault, 30min);
  CHECK(!appended->has_value());
  world.run_for(6s);
  REQUIRE(appended->has_value());
  CHECK(world.finish(appended).count == 3);
  CHECK(world.tree().content("log") == "one two");
}

TEST_CASE("a client that restarts without its server holds reads until the server is back") {
  World world(session(any_model()));
  put_old(world, "file", "text");
  User user(world, 0);
  const Handle file = user.open("file");
  user.read(file);
  user.machine().path().cut(GENERATE(Cut::reset, Cut::silent));
  wait_out_promise(world);
  user.machine().save_and_restart();
  const auto lookup = user.begin(LookupArgs{user.root(), "file"});
  const auto read = user.begin(ReadArgs{file, 0, 100});
  world.run_for(10min);
  CHECK(!lookup->has_value());
  user.machine().path().restore();
  CHECK(world.finish(lookup).file == file);
  CHECK(world.finish(read).data.view() == "text");
}

TEST_CASE("no unchanged data is fetched again after a restart of either proxy") {
  World world(session(any_model()));
  const Fault fault = GENERATE(Fault::cut, Fault::server_killed, Fault::server_power, Fault::client_killed);
  put_old(world, "read", pattern(MiB));
  User user(world, 0);
  user.read("read");
  world.run_for(5s);
  strike(world, fault);
  wait_out_promise(world);
  const uint64_t reads = world.origin().calls("READ");
  CHECK(same(user.read("read"), pattern(MiB)));
  CHECK(world.origin().calls("READ") == reads);
}

TEST_CASE("a change that the origin's timestamps hide is seen after a crash of the server") {
  WorldOptions options = session(any_model());
  options.path.round_trip = 100us;
  options.origin.delay = 10us;
  for (options.seed = 1; options.seed <= 20; ++options.seed) {
    World world(options);
    User reader(world, 0);
    User writer(world, 1);
    const Handle file = writer.create("file", "one");
    REQUIRE(reader.read(file) == "one");
    writer.write(file, 0, "two");
    world.server().crash_and_restart();
    wait_out_promise(world);
    CHECK(reader.read("file") == "two");
  }
}

TEST_CASE("a client takes up the model that a restarted server now serves") {
  World world(session(Model::polling));
  put_old(world, "file", "old");
  User reader(world, 0);
  reader.read("file");
  world.server().options.terms.model = Model::close_to_open;
  world.server().save_and_restart();
  wait_out_promise(world);
  reader.read("file");
  User writer(world, 1);
  writer.write(writer.open("file"), 0, "new");
  CHECK(reader.read("file") == "new");
}

TEST_CASE("a create happens once although the server crashes again while it looks for that create's outcome") {
  World world(session(Model::close_to_open));
  User user(world, 0);
  const auto creating = user.begin(CreateArgs{user.root(), "file", FileType::regular, {.mode = 0644}});
  world.run_until([&] { return world.tree().find("file").has_value(); });
  world.server().crash();
  const uint64_t lookups = world.origin().calls("LOOKUP");
  world.server().start();
  world.run_until([&] { return world.origin().calls("LOOKUP") > lookups; });
  world.origin().crash();
  world.run_for(1s);
  world.server().crash();
  world.origin().start();
  world.server().start();
  CHECK(world.finish(creating).status == Status::ok);
}

TEST_CASE("a client that stays up while the server's state is lost serves nothing from its cache") {
  World world(session(any_model()));
  put_old(world, "file", "old");
  User reader(world, 0);
  const Handle file = reader.open("file");
  REQUIRE(reader.read(file) == "old");
  world.client(0).path().cut(Cut::reset);
  world.server().crash();
  world.server().disk().wipe();
  world.server().start();
  world.run_for(Duration(GENERATE(0s, 1s, 10s)));
  world.client(0).path().restore();
  world.run_for(1min);
  User writer(world, 1);
  writer.write(writer.open("file"), 0, "new");
  wait_out_promise(world);
  CHECK(reader.call(ReadArgs{file, 0, 3}).status == Status::stale);
}

}  // namespace
}  // namespace tailorfs::sim
