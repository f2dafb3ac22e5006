// What the status and the log say of calls that wait.
#include "common/base/log_sink.h"
#include "test/sim/go_between.h"
#include "test/sim/holding.h"
#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

ClientWaits waits_at(World& world, size_t client) { return world.client(client).proxy().status().waits.value(); }
Waits server_waits(World& world) { return world.server().proxy().status().waits.value(); }
Duration time_for(World& world, size_t client, const std::string& cause) {
  return waits_at(world, client).waits.causes.at(cause).time;
}

WaitingCall only_call(const Waits& waits) {
  REQUIRE(waits.waiting == 1);
  return waits.calls.at(0);
}

// Keeps what both proxies log of long waits.
struct WaitLog {
  WaitLog() {
    lines.clear();
    log::divert([](log::Level /*level*/, std::string_view line) {
      if (line.find("has waited") != line.npos || line.starts_with("so have")) lines.emplace_back(line);
    });
  }
  ~WaitLog() { log::divert(nullptr); }

  static inline std::vector<std::string> lines;
};

TEST_CASE("a call on a link that has fallen silent is not said to wait for the server") {
  World world(session(Model::delegation, 1));
  User user(world, 0);
  const Handle file = user.create("file");
  world.client(0).path().cut(Cut::silent);
  const WaitLog log;
  const auto change = user.begin(SetattrArgs{file, {.mode = 0600}});
  world.run_for(10s);
  CHECK(only_call(waits_at(world, 0).waits).cause == "no_link");
  CHECK(WaitLog::lines.at(0).ends_with("the link to come back"));
}

TEST_CASE("a flush that the origin holds up shows as a call that waits for it") {
  World world(writing_back());
  User user(world, 0);
  user.write(user.create("file"), 0, "delayed");
  world.origin().crash();
  const auto flushed = world.client(0).begin_flush();
  world.run_for(2s);
  const WaitingCall call = only_call(waits_at(world, 0).waits);
  CHECK(call.name() == "flush of /");
  CHECK(call.cause == "origin");
}

TEST_CASE("a change that goes to the origin counts as a wait, and a cached call as none") {
  WorldOptions options = session(Model::delegation, 1);
  options.through_nfs_front = GENERATE(false, true);
  World world(options);
  User user(world, 0);
  const Handle file = user.create("first");
  const ClientWaits before = waits_at(world, 0);

  for (int i = 0; i < 20; ++i) user.create(fmt::format("file{}", i));
  for (int i = 0; i < 10; ++i) user.write(file, i, "x", Stability::unstable);
  user.commit(file);
  const ClientWaits after = waits_at(world, 0);
  CHECK(after.metadata.misses - before.metadata.misses == 20);
  CHECK(after.data.misses - before.data.misses == 11);
  CHECK(after.waits.causes.at("changes").calls - before.waits.causes.at("changes").calls == 30);
  CHECK(time_for(world, 0, "changes") - before.waits.causes.at("changes").time >= 30 * 40ms);
  CHECK(after.waits.causes.at("syncs").calls == 1);

  for (int i = 0; i < 5; ++i) user.stat(file);
  CHECK(waits_at(world, 0).metadata.hits == after.metadata.hits + 5);
  const Waits later = waits_at(world, 0).waits;
  for (const auto& [cause, total] : later.causes) CHECK(total.calls == after.waits.causes.at(cause).calls);
}

TEST_CASE("calls that wait side by side count their time once") {
  World world(session(Model::close_to_open, 1));
  User user(world, 0);
  const WaitTotal before = waits_at(world, 0).waits.causes.at("reads");
  for (int i = 0; i < 10; ++i) user.begin(GetattrArgs{user.root()});
  world.run_for(1s);
  CHECK(waits_at(world, 0).waits.causes.at("reads").calls == before.calls + 10);
  CHECK(time_for(world, 0, "reads") - before.time >= 40ms);
  CHECK(time_for(world, 0, "reads") - before.time < 80ms);
}

TEST_CASE("a queued write is no wait, and the close or fsync that waits for it is one") {
  const auto [model, syncs] =
      GENERATE(table<Model, bool>({{Model::delegation, false}, {Model::delegation, true}, {Model::whole_file, false}}));
  World world(session(model, 1));
  Program program(world, 0);
  const int fd = program.replace("notes", "");
  world.origin().crash();
  program.write(fd, 0, "text");
  world.run_for(2s);
  CHECK(waits_at(world, 0).waits.waiting == 0);

  const auto ending = program.begin(syncs ? program.front().sync(fd) : program.front().close(fd));
  world.run_for(2s);
  const WaitingCall call = only_call(waits_at(world, 0).waits);
  CHECK(call.name() == (syncs ? "fsync of /notes" : "close of /notes"));
  CHECK(call.uid == kOwner.uid);
  CHECK(call.time == 2s);
  CHECK(call.waits_for == "the origin");
  world.origin().start();
  CHECK(world.finish(ending) == 0);
  CHECK(waits_at(world, 0).waits.waiting == 0);
  CHECK(time_for(world, 0, "origin") > 1800ms);
}

TEST_CASE("a call that waits for a vanished client names it, on both sides, and is logged once") {
  const bool is_writer = GENERATE(false, true);
  Delayed test;
  World& world = test.world;
  if (!is_writer) {
    put_old(world, "read", "old");
    test.writer.read("read");
  }
  const Handle file = is_writer ? test.file : test.other.open("read");
  const ClientId holder = test.client.proxy().id();
  const ServerStatus server = world.server().proxy().status();
  const Address address = std::ranges::find(server.clients, holder, &ServerStatus::Client::id)->address;
  const WaitLog log;
  test.client.path().cut(GENERATE(Cut::silent, Cut::reset));
  const auto read = is_writer ? test.other.begin(ReadArgs{file, 0, 3}) : nullptr;
  const auto change = is_writer ? nullptr : test.other.begin(SetattrArgs{file, {.mode = 0600}});
  world.run_for(4900ms);
  CHECK(WaitLog::lines.empty());

  const std::string whom = fmt::format("client {:016x} at {}", static_cast<uint64_t>(holder), address.to_string());
  for (const WaitingCall& call : {only_call(waits_at(world, 1).waits), only_call(server_waits(world))}) {
    CHECK(call.operation == (is_writer ? "READ" : "SETATTR"));
    CHECK(call.cause == "other_client");
    CHECK(call.client == holder);
    CHECK((call.address == address));
    CHECK(call.waits_for.starts_with(whom));
  }
  CHECK(only_call(server_waits(world)).caller == world.client(1).proxy().id());

  // A call of the same client that only needs a round trip is not blamed on the holder.
  const uint64_t blamed = waits_at(world, 1).waits.causes.at("other_client").calls;
  CHECK(test.other.call(FsstatArgs{test.other.root()}).ok());
  CHECK(waits_at(world, 1).waits.causes.at("other_client").calls == blamed);

  CHECK((is_writer ? world.finish(read).ok() : world.finish(change).ok()));
  REQUIRE(WaitLog::lines.size() == 2);
  for (const std::string& line : WaitLog::lines) CHECK(line.find(whom) != line.npos);
  CHECK(time_for(world, 1, "other_client") > kLease / 2);
  CHECK(time_for(world, 1, "reads") + time_for(world, 1, "changes") + time_for(world, 1, "server") < 1s);
}

TEST_CASE("short waits for another client add up under that cause") {
  World world(writing_back());
  User writer(world, 0);
  User reader(world, 1);
  for (int i = 0; i < 10; ++i) {
    CHECK(reader.read(writer.create(fmt::format("file{}", i), "delayed")) == "delayed");
    world.run_for(3s);  // A run of such reads would have the writer give up its whole tree.
  }
  const WaitTotal ours = waits_at(world, 1).waits.causes.at("other_client");
  const WaitTotal servers = server_waits(world).causes.at("other_client");
  CHECK(ours.calls == 10);
  CHECK(servers.time >= 10 * 40ms);
  CHECK(std::chrono::abs(ours.time - servers.time) < servers.time / 5);
}

TEST_CASE("a call says so when it waits for the origin, the link or the server's grace") {
  World world(session(Model::delegation));
  put_old(world, "folder/file", "old");
  User user(world, 0);
  const Handle folder = user.open("folder");
  const std::string cause = GENERATE("origin", "no_link", "grace");
  const ClientId absent = world.client(1).proxy().id();
  if (cause == "origin") world.origin().crash();
  if (cause == "no_link") world.client(0).path().cut(Cut::reset);
  if (cause == "grace") {
    world.client(1).crash();
    world.server().crash_and_restart(Crash::process);
  }
  user.begin(RemoveArgs{folder, "file"});
  world.run_for(3s);
  const WaitingCall call = only_call(waits_at(world, 0).waits);
  CHECK(call.name() == "REMOVE of /folder/file");
  CHECK(call.cause == cause);
  CHECK(call.client == (cause == "grace" ? std::optional(absent) : std::nullopt));
  CHECK(time_for(world, 0, cause) > 2s);
  if (cause != "no_link") CHECK(only_call(server_waits(world)).cause == cause);
}

TEST_CASE("with a server that tells nothing, a call that it holds waits for the server") {
  World world(session(Model::close_to_open, 1));
  GoBetween between(world);
  between.rewrite = [](uint32_t procedure, const Bytes& message) {
    constexpr size_t kGreeting = 36;
    return Payload{procedure == link::HelloArgs::kProcedure ? message.slice(0, message.size() - kGreeting) : message};
  };
  between.step_in();
  User user(world, 0);
  const Handle file = user.create("file");
  world.origin().crash();
  user.begin(WriteArgs{file, 0, Stability::file_sync, Bytes(pattern(GENERATE(10, 100'000)))});
  world.run_for(3s);
  CHECK(only_call(waits_at(world, 0).waits).waits_for == "the server");
  CHECK(between.calls[68] == 0);
}

TEST_CASE("the time of a large transfer goes to the link's bytes") {
  WorldOptions options = session(Model::delegation, 1);
  options.path.bits_per_second = GENERATE(2'000'000, 20'000'000);
  World world(options);
  const std::string content = pattern(4 * MiB);
  put_old(world, "input", content);
  Program program(world, 0);
  const Instant start = world.runtime().now();
  if (GENERATE(false, true)) {
    program.write_file("output", content);
  } else {
    CHECK(same(program.read_file("input"), content));
  }
  CHECK(to_seconds(time_for(world, 0, "bandwidth")) > 0.7 * to_seconds(world.runtime().now() - start));
}

TEST_CASE("a sync of the journal is a wait, but none for the server") {
  Delayed test;
  const ClientWaits before = waits_at(test.world, 0);
  for (int i = 0; i < 10; ++i) test.writer.write(test.file, i, "x");
  const ClientWaits after = waits_at(test.world, 0);
  CHECK(after.data.hits == before.data.hits + 10);
  CHECK(after.waits.causes.at("journal").calls == before.waits.causes.at("journal").calls + 10);
  CHECK(after.waits.causes.at("changes").calls == before.waits.causes.at("changes").calls);
}

TEST_CASE("a writer that fills the journal waits for room, or for what holds up the flush") {
  WorldOptions options = writing_back();
  options.client.cache_size = 8 * MiB;
  options.path.bits_per_second = 20'000'000;
  Delayed test(options);
  for (int i = 0; i < 8; ++i) test.writer.write(test.file, i * MiB, pattern(MiB, i), Stability::unstable);
  CHECK(time_for(test.world, 0, "journal_room") > 500ms);

  test.world.origin().crash();
  for (int i = 0; i < 8; ++i) {
    test.writer.begin(WriteArgs{test.file, i * MiB, Stability::unstable, Bytes(pattern(MiB, 10 + i))});
  }
  test.world.run_for(4s);
  CHECK(waits_at(test.world, 0).waits.calls.at(0).cause == "origin");
}

TEST_CASE("an outage that stops many calls fills neither the status nor the log") {
  World world(session(Model::close_to_open, 1));
  User user(world, 0);
  const WaitLog log;
  world.client(0).path().cut(Cut::reset);
  for (int i = 0; i < 300; ++i) user.begin(LookupArgs{user.root(), fmt::format("name{}", i)});
  world.run_for(1min);
  const Waits waits = waits_at(world, 0).waits;
  CHECK(waits.waiting == 300);
  CHECK(waits.calls.size() == Waits::kMostListed);
  REQUIRE(WaitLog::lines.size() == 9);
  CHECK(WaitLog::lines.front() == "LOOKUP of /name0 has waited for over 5 s; it waits for the link to come back");
  CHECK(WaitLog::lines.back().starts_with("so have 292 more calls"));
}

}  // namespace
}  // namespace tailorfs::sim
