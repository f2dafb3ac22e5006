// Locks between clients whose links and proxies stay up.
#include "test/sim/locking.h"

namespace tailorfs::sim {
namespace {

TEST_CASE_METHOD(TwoLockers, "a lock excludes another client, and brings the data that was written under it") {
  CHECK(b.read() == "old");
  REQUIRE(a.flock(LOCK_EX) == 0);
  a.write("new and longer");
  CHECK(b.flock(LOCK_SH | LOCK_NB) == -EAGAIN);
  a.write("NEW");
  REQUIRE(a.flock(LOCK_UN) == 0);
  REQUIRE(b.flock(LOCK_SH | LOCK_NB) == 0);
  CHECK(b.read() == "NEW and longer");
  CHECK(world.tree().content("file") == "NEW and longer");
  CHECK(a.flock(LOCK_SH | LOCK_NB) == 0);
  CHECK(a.flock(LOCK_EX | LOCK_NB) == -EAGAIN);
  // As on Linux, the failed conversion has given the shared lock up.
  CHECK(b.flock(LOCK_EX | LOCK_NB) == 0);
}

TEST_CASE_METHOD(TwoLockers, "a file's only locker makes one call, and then none for as long as it goes on") {
  for (int turn = 0; turn < 100; ++turn) {
    REQUIRE(a.range(F_SETLK, F_WRLCK, turn) == 0);
    REQUIRE(a.range(F_GETLK, F_WRLCK, 0, 0) == 0);
    REQUIRE(a.flock(LOCK_EX) == 0);
    world.run_for(5s);
    REQUIRE(a.flock(LOCK_UN) == 0);
    REQUIRE(a.range(F_SETLK, F_UNLCK, 0, 0) == 0);
  }
  CHECK(world.client(0).calls("LOCK") == 1);
  CHECK(at_server().cached == 1);

  world.run_for(15min);
  CHECK(at_server().cached == 0);
}

TEST_CASE("the lock on a file whose create is still delayed waits for nothing") {
  WorldOptions options = session(Model::delegation);
  options.client.write_back = WriteBack::all;
  TwoLockers two(options);
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  two.first.write_file("first", "");
  Locker own(two.first, "second");
  const Instant start = two.world.runtime().now();
  REQUIRE(own.flock(LOCK_EX) == 0);
  CHECK(two.world.runtime().now() == start);
  CHECK(Locker(two.second, "second").flock(LOCK_EX | LOCK_NB) == -EAGAIN);
}

TEST_CASE("waiters are served in order, across clients, each within a round trip of the release") {
  WorldOptions options = session(Model::delegation, 3);
  options.path.round_trip = 40ms;
  TwoLockers two(options);
  Program third(two.world, 2);
  std::deque<Locker> lockers;
  for (Program* program : {&two.first, &third, &two.second, &third, &two.first}) lockers.emplace_back(*program, "file");
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  std::vector<Pending<CallResult>> waits;
  for (Locker& locker : lockers) {
    waits.push_back(locker.begin_flock(LOCK_EX));
    two.world.run_for(1s);
  }
  const uint64_t calls = two.world.client(2).calls("LOCK");
  two.world.run_for(10min);
  CHECK(two.world.client(2).calls("LOCK") == calls);
  CHECK(two.at_server().waiting == 5);

  Locker* holder = &two.a;
  for (size_t turn = 0; turn < lockers.size(); ++turn) {
    holder->begin_flock(LOCK_UN);
    two.world.run_for(45ms);
    for (size_t each = 0; each < waits.size(); ++each) CHECK(waits[each]->has_value() == (each <= turn));
    holder = &lockers[turn];
  }
}

TEST_CASE("byte ranges split, merge and convert across clients, and F_GETLK names them") {
  TwoLockers two(session(any_model()));
  auto& [world, first, second, a, b] = two;
  REQUIRE(a.range(F_SETLK, F_WRLCK, 10, 10) == 0);
  REQUIRE(a.range(F_SETLK, F_WRLCK, 20, 10) == 0);
  REQUIRE(b.range(F_GETLK, F_RDLCK, 25) == 0);
  CHECK(std::tuple(b.found.l_type, b.found.l_start, b.found.l_len, b.found.l_pid) == std::tuple(F_WRLCK, 10, 20, 0));
  CHECK(b.range(F_SETLK, F_WRLCK, 30, 0) == 0);
  REQUIRE(a.range(F_SETLK, F_RDLCK, 14, 2) == 0);
  CHECK(b.range(F_SETLK, F_RDLCK, 14, 3) == -EAGAIN);
  CHECK(b.range(F_SETLK, F_RDLCK, 14, 2) == 0);
  CHECK(a.range(F_SETLK, F_WRLCK, 0, 20) == -EAGAIN);
  CHECK(b.range(F_SETLK, F_WRLCK, 0, 10) == 0);
  CHECK(b.flock(LOCK_EX | LOCK_NB) == 0);
}

TEST_CASE_METHOD(TwoLockers, "any close ends a process's locks, and only its own close those of an open") {
  REQUIRE(a.range(F_SETLK, F_WRLCK, 0) == 0);
  REQUIRE(a.range(F_OFD_SETLK, F_RDLCK, 1) == 0);
  CHECK(b.range(F_SETLK, F_RDLCK, 0) == -EAGAIN);
  REQUIRE(first.close(first.open("file", O_RDONLY)) == 0);
  CHECK(b.range(F_SETLK, F_RDLCK, 0) == 0);
  CHECK(b.range(F_SETLK, F_WRLCK, 1) == -EAGAIN);
  REQUIRE(a.close() == 0);
  CHECK(b.range(F_SETLK, F_WRLCK, 1) == 0);
}

TEST_CASE_METHOD(TwoLockers, "the second of two processes that wait for each other gets EDEADLK") {
  Locker a_other(first, prepared("other"));
  world.run_for(kInterval);
  Locker b_other(second, "other");
  REQUIRE(a.range(F_SETLK, F_WRLCK, 0) == 0);
  REQUIRE(b_other.range(F_SETLK, F_WRLCK, 0) == 0);
  const Pending<CallResult> waiting = a_other.begin_range(F_SETLKW, F_WRLCK, 0);
  world.run_for(1s);
  CHECK(b.range(F_SETLKW, F_WRLCK, 0) == -EDEADLK);
  REQUIRE(b_other.close() == 0);
  CHECK(world.finish(waiting) == 0);
}

TEST_CASE("a deadlock is found although one of its waits is under a cached right") {
  TwoLockers two(session(Model::delegation));
  Program neighbour(two.world, 0);
  Locker inner(neighbour, two.prepared("inner"));
  Locker a_inner(two.first, "inner");
  Locker outer(two.second, two.prepared("outer"));
  Locker neighbour_outer(neighbour, "outer");
  REQUIRE(two.a.range(F_SETLK, F_WRLCK, 0) == 0);
  REQUIRE(inner.range(F_SETLK, F_WRLCK, 0) == 0);
  REQUIRE(outer.range(F_SETLK, F_WRLCK, 0) == 0);
  a_inner.begin_range(F_SETLKW, F_WRLCK, 0);
  neighbour_outer.begin_range(F_SETLKW, F_WRLCK, 0);
  two.world.run_for(1s);
  CHECK(two.b.range(F_SETLKW, F_WRLCK, 0) == -EDEADLK);
}

TEST_CASE("the locks of a file that stands for shared memory go to one client at a time, with its log") {
  TwoLockers two(any_locking_session(), "base-shm");
  Locker a_log(two.first, two.prepared("base-wal"));
  two.world.run_for(kInterval);
  Locker b_log(two.second, "base-wal");
  CHECK(b_log.read() == "old");
  REQUIRE(two.a.range(F_SETLK, F_RDLCK, 128) == 0);
  CHECK(two.b.range(F_SETLK, F_RDLCK, 120) == -EAGAIN);
  a_log.write("committed");
  REQUIRE(two.a.close() == 0);
  REQUIRE(two.b.range(F_SETLK, F_RDLCK, 120) == 0);
  CHECK(b_log.read() == "committed");
}

TEST_CASE("a client's locks are bounded, and an unlock makes room", "[large]") {
  TwoLockers two(session(Model::delegation));
  off_t held = 0;
  const auto place = [](off_t number) { return 2 * (off_t{kMostLocks} - number); };
  while (two.a.range(F_SETLK, F_WRLCK, place(held)) == 0) ++held;
  CHECK(held == kMostLocks - 1);
  CHECK(two.a.range(F_SETLK, F_WRLCK, place(held)) == -ENOLCK);
  CHECK(two.b.range(F_SETLK, F_WRLCK, place(7)) == -EAGAIN);
  REQUIRE(two.a.range(F_SETLK, F_UNLCK, 0, 0) == 0);
  CHECK(two.a.range(F_SETLK, F_WRLCK, 0) == 0);
}

TEST_CASE("the most locked files, with long paths and the most locks, outlast a restart of the server", "[large]") {
  World world(session(Model::delegation));
  const std::string stem(200, 'x');
  for (size_t file = 0; file <= kMostLockedFiles; ++file) world.tree().put(stem + std::to_string(file), "");
  world.run_for(3s);
  Program program(world, 0);
  for (size_t file = 0; file < kMostLockedFiles; ++file) {
    Locker locker(program, stem + std::to_string(file));
    for (off_t lock = 0; lock < (file == 0 ? 1 : 4); ++lock) REQUIRE(locker.range(F_SETLK, F_WRLCK, 2 * lock) == 0);
  }
  CHECK(Locker(program, stem + std::to_string(kMostLockedFiles)).flock(LOCK_SH) == -ENOLCK);
  world.server().crash_and_restart(Crash::process);
  Program other(world, 1);
  CHECK(Locker(other, stem + "7").range(F_SETLK, F_RDLCK, 6) == -EAGAIN);
}

TEST_CASE("a lock under a cached right moves an open to the version that a later open has written") {
  TwoLockers two(session(Model::whole_file));
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  REQUIRE(two.a.flock(LOCK_UN) == 0);
  two.b.write("two");
  REQUIRE(two.b.close() == 0);
  Locker later(two.first, "file");
  REQUIRE(later.flock(LOCK_EX) == 0);
  later.write("six");
  REQUIRE(later.flock(LOCK_UN) == 0);
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  CHECK(two.a.read() == "six");
}

TEST_CASE("a program that locks new files faster than the link takes them gets no ENOLCK", "[large]") {
  WorldOptions options = session(Model::delegation, 1);
  options.client.write_back = WriteBack::until_sync;
  options.path.round_trip = 1s;
  World world(options);
  Program program(world, 0);
  for (size_t file = 0; file < kMostLockedFiles + 200; ++file) {
    Locker locker(program, std::to_string(file));
    REQUIRE(locker.flock(LOCK_EX) == 0);
    REQUIRE(locker.close() == 0);
  }
}

TEST_CASE("a client keeps only so many rights that no program uses") {
  World world(session(Model::delegation, 1));
  Program program(world, 0);
  for (size_t file = 0; file < 1100; ++file) {
    Locker locker(program, std::to_string(file));
    REQUIRE(locker.flock(LOCK_EX) == 0);
    REQUIRE(locker.close() == 0);
  }
  world.run_for(1s);
  CHECK(world.server().proxy().status().locks.value().cached == 1024);
}

TEST_CASE("with `locks: local` a lock excludes only programs of its own client, and costs no call") {
  WorldOptions options = session(Model::delegation);
  options.client.locks = LockScope::local;
  TwoLockers two(options);
  REQUIRE(two.a.flock(LOCK_EX) == 0);
  CHECK(Locker(two.first, "file").flock(LOCK_EX | LOCK_NB) == -EAGAIN);
  CHECK(two.b.flock(LOCK_EX | LOCK_NB) == 0);
  CHECK(two.world.client(0).calls("LOCK") == 0);
  CHECK(two.world.client(0).proxy().status().local_locks == LocalLocks::setting);
}

}  // namespace
}  // namespace tailorfs::sim
