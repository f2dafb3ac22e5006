// Locks through cuts, lapsed leases and crashes.
#include "test/sim/locking.h"

#include "rpc/link/whole_file.h"

namespace tailorfs::sim {
namespace {

constexpr Duration kLeaseOfLocks = DelegationTerms().lease;

TEST_CASE_METHOD(TwoLockers, "a lock and its waiter outlast a crash of the server") {
  const bool is_cached = GENERATE(false, true);
  REQUIRE(a.flock(LOCK_EX) == 0);
  a.write("new");
  Pending<CallResult> waiting = is_cached ? nullptr : b.begin_flock(LOCK_EX);
  world.run_for(1s);
  world.client(0).path().cut(Cut::reset);
  world.server().crash(Crash::process);
  world.run_for(3 * kLeaseOfLocks);
  world.server().start();
  if (is_cached) waiting = b.begin_flock(LOCK_EX);
  world.run_for(kLeaseOfLocks / 2);
  world.client(0).path().restore();
  world.run_for(2 * kLeaseOfLocks);
  CHECK(!waiting->has_value());
  REQUIRE(a.close() == 0);
  CHECK(world.finish(waiting) == 0);
  CHECK(b.read() == "new");
}

TEST_CASE_METHOD(TwoLockers,
                 "a lock outlasts a cut that is shorter than the lease, and an attempt does not wait for it") {
  REQUIRE(a.flock(LOCK_EX) == 0);
  world.run_for(kLeaseOfLocks / 3 - 200ms);  // A renewal is nearly due.
  world.client(0).path().cut(GENERATE(Cut::reset, Cut::silent));
  const Instant start = world.runtime().now();
  CHECK(b.flock(LOCK_EX | LOCK_NB) == -EAGAIN);
  CHECK(world.runtime().now() - start < 4s);
  const Pending<CallResult> waiting = b.begin_flock(LOCK_EX);
  world.run_for(start + kLeaseOfLocks - 1ms - world.runtime().now());
  world.client(0).path().restore();
  world.run_for(2 * kLeaseOfLocks);
  CHECK(!waiting->has_value());
  a.write("new");
  CHECK(a.close() == 0);
  CHECK(world.finish(waiting) == 0);
  CHECK(b.read() == "new");
}

TEST_CASE_METHOD(TwoLockers, "a holder that has lost its lease gets EIO until it closes, and its writes never land") {
  REQUIRE(a.flock(LOCK_EX) == 0);
  a.write("one");
  world.run_for(1s);
  world.client(0).path().cut(Cut::reset);
  a.write("two");
  REQUIRE(b.flock(LOCK_EX) == 0);
  // It has changed nothing, so no base shows that it is there.
  const std::string seen = b.read();
  CHECK(seen != "two");
  world.client(0).path().restore();
  world.run_for(kLeaseOfLocks);

  CHECK(world.tree().content("file") == seen);
  std::string buffer(3, 0);
  CHECK(first.run(first.front().read(a.fd(), buffer, 0)) == -EIO);
  CHECK(a.try_write("three") == -EIO);
  CHECK(a.flock(LOCK_UN) == -EIO);
  CHECK(a.close() < 0);
  const bool delays =
      world.client(0).options.write_back != WriteBack::none || world.server().options.terms.model == Model::whole_file;
  CHECK(conflicts() == (delays ? 1 : 0));

  REQUIRE(b.close() == 0);
  Locker again(first, "file");
  REQUIRE(again.flock(LOCK_EX) == 0);
  again.write("six");
  CHECK(again.close() == 0);
}

TEST_CASE("what was written under a cached right lands after a lapse only if nobody has the file by then") {
  const bool is_taken = GENERATE(false, true);
  WorldOptions options = session(Model::delegation);
  options.client.write_back = WriteBack::data;
  options.client.flush_after = 1h;
  TwoLockers two(options);
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  two.a.write("new");
  REQUIRE(two.a.sync() == 0);
  REQUIRE(two.a.flock(LOCK_UN) == 0);
  two.world.client(0).path().cut(Cut::reset);
  two.world.run_for(2 * kLeaseOfLocks);
  if (is_taken) REQUIRE(two.b.flock(LOCK_EX) == 0);
  two.world.client(0).path().restore();
  two.world.run_for(kLeaseOfLocks);
  CHECK(two.world.tree().content("file") == (is_taken ? "old" : "new"));
  CHECK(two.conflicts() == (is_taken ? 1 : 0));
  CHECK((two.a.try_write("more") > 0) == !is_taken);
}

TEST_CASE_METHOD(TwoLockers, "the locks of a client that restarts are freed at once, after what it had synced") {
  REQUIRE(a.flock(LOCK_EX) == 0);
  const Pending<CallResult> waiting = b.begin_flock(LOCK_EX);
  world.run_for(1s);
  a.write("new");
  REQUIRE(a.sync() == 0);
  first.crash(Crash::process);
  world.run_for(1s);
  CHECK(*waiting == 0);
  CHECK(b.read() == "new");
}

TEST_CASE_METHOD(TwoLockers,
                 "a client that has stopped in good order holds up neither another nor a restarted server") {
  REQUIRE(a.flock(LOCK_EX) == 0);
  REQUIRE(a.close() == 0);
  world.run(world.client(0).proxy().save());
  first.crash(Crash::process, [this] {
    world.run_for(1s);
    world.server().crash_and_restart(Crash::process);
    const Instant start = world.runtime().now();
    CHECK(b.flock(LOCK_EX) == 0);
    CHECK(world.runtime().now() - start < 2s);
  });
}

TEST_CASE("a database's logs are fenced with its lock, also once they are closed and their client has restarted") {
  const auto [locked, log] = GENERATE(table<std::string, std::string>({{"db", "db-journal"}, {"db-shm", "db-wal"}}));
  WorldOptions options = session(Model::polling);
  options.client.write_back = WriteBack::data;
  options.client.flush_after = 1h;
  TwoLockers two(options, locked);
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  two.first.write_file(log, "of the lapsed holder");
  two.first.crash(Crash::process, [&two] { two.world.run_for(2 * kLeaseOfLocks); });
  two.world.run_for(kLeaseOfLocks);
  CHECK(two.world.tree().content(log) == "");
  CHECK(two.conflicts() == 1);
}

TEST_CASE("a program reads its own uncommitted write, although the origin has crashed and a lock has come since") {
  TwoLockers two(session(any_model()));
  two.a.write("one");
  REQUIRE(two.a.sync() == 0);
  two.a.write("two");
  REQUIRE(two.a.read() == "two");
  two.world.origin().crash(false);
  two.world.origin().start();
  CHECK(two.b.read() == "one");
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  CHECK(two.a.read() == "two");
}

TEST_CASE("what was synced while a lock's copy was being stored outlasts a crash, and is no conflict") {
  WorldOptions options = session(Model::whole_file);
  options.path.round_trip = 40ms;
  TwoLockers two(options);
  const std::string rest(2 * link::kStoreBlock, 'r');
  REQUIRE(two.b.flock(LOCK_EX) == 0);
  two.b.write("nil" + rest);
  REQUIRE(two.b.flock(LOCK_UN) == 0);
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  two.a.write("one");
  two.b.begin_flock(LOCK_EX);
  two.world.run_until([&] { return two.world.tree().content("file").value().starts_with("one"); });
  two.a.write("two");
  REQUIRE(two.a.sync() == 0);
  const Crash how = GENERATE(Crash::process, Crash::machine);
  two.first.crash(how);
  if (const bool crashes_again = GENERATE(false, true); crashes_again) {
    two.world.run_until([&] { return two.world.tree().content("file").value().starts_with("two"); });
    two.first.crash(how);
  }
  two.world.run_for(1min);
  CHECK(two.conflicts() == 0);
  CHECK((two.world.tree().content("file") == "two" + rest));
  CHECK(two.b.read().starts_with("two"));
}

TEST_CASE("an attempt does not wait for ever for a restarted server's missing client") {
  TwoLockers two(session(Model::close_to_open));
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  two.world.client(0).path().cut(Cut::reset);
  two.world.server().crash_and_restart(Crash::process);
  CHECK(two.b.flock(LOCK_EX | LOCK_NB) == -EAGAIN);
  CHECK(two.b.flock(LOCK_EX) == 0);
}

TEST_CASE("a shared lock that was granted offline stays, and excludes others once the link is back") {
  WorldOptions options = session(Model::delegation);
  options.client.offline = Offline::read;
  TwoLockers two(options);
  two.world.client(0).path().cut(Cut::reset);
  REQUIRE(two.a.flock(LOCK_SH) == 0);
  two.world.client(0).path().restore();
  two.world.run_for(5s);
  CHECK(two.a.read() == "old");
  CHECK(two.b.flock(LOCK_EX | LOCK_NB) == -EAGAIN);
}

TEST_CASE("a client that reads offline grants shared locks by itself, and makes exclusive ones wait") {
  WorldOptions options = session(Model::delegation);
  options.client.offline = Offline::read;
  TwoLockers two(options);
  two.world.client(0).path().cut(Cut::reset);
  REQUIRE(two.a.flock(LOCK_SH) == 0);
  REQUIRE(two.a.flock(LOCK_UN) == 0);
  const Pending<CallResult> waiting = two.a.begin_flock(LOCK_EX);
  two.world.run_for(2 * kLeaseOfLocks);
  CHECK(!waiting->has_value());
  two.world.client(0).path().restore();
  CHECK(two.world.finish(waiting) == 0);
}

}  // namespace
}  // namespace tailorfs::sim
