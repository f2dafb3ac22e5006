// The simulated parts must be as harsh as the real ones, or the tests that stand on them prove little.
#include <set>

#include "test/sim/world/user.h"
#include "test/support/catch.h"

namespace tailorfs::sim {
namespace {

template <class T>
T run(VirtualRuntime& runtime, Task<T> task) {
  std::optional<T> result;
  Scope scope;
  scope.spawn(assign(&result, std::move(task)));
  runtime.run_until([&] { return result.has_value(); });
  return std::move(*result);
}

TEST_CASE("the virtual runtime reports a wait that nothing can end") {
  VirtualRuntime runtime(1);
  const Instant start = runtime.now();
  runtime.run_for(10min);
  CHECK(runtime.now() - start == 10min);
  CHECK_THROWS_AS(runtime.run_until([] { return false; }), Failure);
}

TEST_CASE("a power cut keeps what the disk synced, and loses, keeps or tears the rest") {
  const std::string synced(4096, 's');
  const std::string unsynced(4096, 'u');
  std::set<std::string> outcomes;
  for (uint64_t seed = 1; seed <= 100; ++seed) {
    VirtualRuntime runtime(seed);
    MemoryDisk disk(runtime);
    const auto file = *disk.open_file("folder/kept", Disk::Open::or_create);
    REQUIRE(
        (file->write(0, synced + synced) && file->sync() && disk.sync_folder("folder") && file->write(0, unsynced)));
    REQUIRE((*disk.open_file("folder/new", Disk::Open::or_create))->sync());
    disk.lose_power();

    std::string content(8192, 0);
    REQUIRE(*(*disk.open_file("folder/kept", Disk::Open::existing))->read(0, content) == content.size());
    REQUIRE(content.ends_with(synced));
    outcomes.insert(content.starts_with(synced) ? "lost" : content.starts_with(unsynced) ? "kept" : "torn");
    outcomes.insert(disk.list("folder")->size() == 2 ? "name kept" : "name lost");
  }
  CHECK(outcomes == std::set<std::string>{"lost", "kept", "torn", "name kept", "name lost"});
}

TEST_CASE("a simulated path has its delay and rate, and holds data through a silent cut") {
  VirtualRuntime runtime(1);
  MemoryNetwork network(runtime, {.round_trip = 100ms, .bits_per_second = 8'000'000});
  const auto listener = network.host("far").listen({"far", 1});
  const auto near = run(runtime, network.host("near").connect({"far", 1}, SourcePort::any));
  const auto far = run(runtime, (*listener)->accept());
  const std::vector<Bytes> sent{Bytes(pattern(1'000'000))};
  std::string received(1'000'000, 0);

  const Instant start = runtime.now();
  REQUIRE(run(runtime, (*near)->write(sent)));
  for (size_t done = 0; done < received.size();) done += *run(runtime, far->read(std::span(received).subspan(done)));
  CHECK(runtime.now() - start == 1050ms);
  CHECK((received == sent[0].view()));

  Path& path = network.path("near", "far");
  path.cut(Cut::silent);
  REQUIRE(run(runtime, (*near)->write(sent)));
  CHECK_THROWS_AS(run(runtime, far->read(received)), Failure);
  path.restore();
  CHECK(run(runtime, far->read(received)));
  path.cut(Cut::reset);
  CHECK(!run(runtime, far->read(received)));
  CHECK(!run(runtime, network.host("near").connect({"far", 1}, SourcePort::any)));
}

TEST_CASE("a crash of the origin loses uncommitted data, changes the verifier and leaves a change in doubt") {
  VirtualRuntime runtime(1);
  MemoryOrigin origin(runtime, {});
  origin.tree().put("file", "old");
  const Handle file = origin.tree().find("file").value();
  const Caller caller{kOwner};
  const WriteReply written = run(runtime, origin.files().call(caller, WriteArgs{file, 0, {}, Bytes("newer")}));
  CHECK(origin.tree().content("file") == "newer");

  std::optional<CreateReply> created;
  Scope scope;
  scope.spawn(assign(&created, origin.files().call(caller, CreateArgs{origin.tree().root(), "made"})));
  runtime.run_until([&] { return origin.calls("CREATE") == 1; });
  origin.crash();
  runtime.run_for(1s);
  CHECK(!created);
  origin.start();
  CHECK(run(runtime, origin.files().call(caller, CommitArgs{file})).verifier != written.verifier);
  CHECK(created.value().status == Status::interrupted);
  CHECK(origin.tree().content("file") == "old");
  CHECK(origin.tree().find("made"));
}

}  // namespace
}  // namespace tailorfs::sim
