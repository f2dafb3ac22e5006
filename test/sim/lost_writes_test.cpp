// Whole-file sessions: unstable WRITEs that a client has lost, and that its NFS client has yet to repeat.
#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

struct Rewriting {
  Rewriting() {
    put_old(world, "file", "......");
    file = writer.open("file");
  }

  Verifier write(uint64_t offset, std::string_view data) {
    return writer.write(file, offset, data, Stability::unstable);
  }
  // "abc" was written under `lost`. The writer goes on, and hears of the loss only from its COMMIT.
  void check_no_gap_is_stored(Verifier lost) {
    write(3, "def");
    CHECK(writer.commit(file) != lost);
    CHECK(world.tree().content("file") == "......");

    const Verifier second = write(0, "abc");
    CHECK(writer.commit(file) == second);
    CHECK(world.tree().content("file") == "abcdef");
  }

  World world{session(Model::whole_file)};
  ClientMachine& client = world.client(0);
  User writer{world, 0};
  Handle file;
};

TEST_CASE("whole-file: a COMMIT stores nothing while writes that the client's crash lost are yet to be repeated") {
  Rewriting test;
  const Verifier first = test.write(0, "abc");
  for (int crashes = GENERATE(1, 2); crashes > 0; --crashes) test.client.crash_and_restart(Crash::process);
  test.check_no_gap_is_stored(first);
}

TEST_CASE("whole-file: lost writes are still awaited when the copy that was synced without them becomes a conflict") {
  Rewriting test;
  const Verifier first = test.write(0, "abc");
  test.client.crash_and_restart(Crash::process);
  test.write(3, "def");
  REQUIRE(test.writer.commit(test.file) != first);
  test.client.crash_and_restart(Crash::process);
  test.check_no_gap_is_stored(first);
}

TEST_CASE("whole-file: writes that went with a copy whose store was refused are awaited like those of a crash") {
  Rewriting test;
  test.world.run_for(10min);
  test.write(0, "too much for the origin");
  test.world.tree().set_full(true);
  const auto committing = test.writer.begin(CommitArgs{test.file});
  test.world.run_for(1ms);
  const Verifier first = test.write(0, "abc");
  REQUIRE(test.world.finish(committing).status == Status::no_space);
  test.world.tree().set_full(false);
  test.check_no_gap_is_stored(first);
}

TEST_CASE("whole-file: unstable writes are awaited when a store that no COMMIT asked for becomes a conflict") {
  Rewriting test;
  const Verifier first = test.write(0, "abc");
  test.write(6, "more");
  test.world.tree().set_full(true);
  REQUIRE_FALSE(test.world.run(test.client.proxy().flush()));
  test.world.tree().set_full(false);
  test.write(3, "def");
  REQUIRE(test.writer.commit(test.file) != first);
  CHECK(test.world.tree().content("file") == "......");
}

TEST_CASE("whole-file: unstable writes are awaited when the store of a stable WRITE is refused") {
  Rewriting test;
  const Verifier first = test.write(0, "abc");
  test.world.tree().set_full(true);
  REQUIRE_FALSE(test.writer.call(WriteArgs{test.file, 6, Stability::file_sync, Bytes::copy_of("more")}).ok());
  test.world.tree().set_full(false);
  test.check_no_gap_is_stored(first);
}

TEST_CASE("whole-file: a crash at any moment of a COMMIT leads to no version with a gap") {
  for (Duration delay = 0us; delay < 1ms; delay += 50us) {
    Rewriting test;
    test.write(0, "abc");
    test.writer.begin(CommitArgs{test.file});
    test.world.run_for(delay);
    test.client.crash_and_restart(Crash::process);
    test.writer.write(test.file, 3, "def");
    REQUIRE(test.world.tree().content("file") != "...def");
  }
}

TEST_CASE("whole-file: writes that were stored are not awaited, although others were under way") {
  Rewriting test;
  test.write(6, "stored");
  const auto committing = test.writer.begin(CommitArgs{test.file});
  test.world.run_for(1ms);
  test.write(0, "abc");
  REQUIRE(test.world.finish(committing).ok());
  test.world.run_for(1s);
  test.client.crash_and_restart(Crash::process);
  test.write(0, "abc");
  test.writer.commit(test.file);
  CHECK(test.world.tree().content("file") == "abc...stored");
}

TEST_CASE("whole-file: a write that could not be logged is logged with the next") {
  Rewriting test;
  test.write(0, ".");
  test.writer.commit(test.file);
  test.client.disk().set_out_of_descriptors(true);
  test.write(0, "a");
  test.client.disk().set_out_of_descriptors(false);
  const Verifier first = test.write(1, "bc");
  test.client.crash_and_restart(Crash::process);
  test.check_no_gap_is_stored(first);
}

TEST_CASE("whole-file: the end of a wait for lost writes does not forget later ones") {
  Rewriting test;
  test.write(5, ".");
  test.client.crash_and_restart(Crash::process);
  test.world.run_for(119s);
  const Verifier first = test.write(0, "abc");
  test.world.run_for(2s);
  test.client.crash_and_restart(Crash::process);
  test.check_no_gap_is_stored(first);
}

TEST_CASE("whole-file: writes are not awaited once a COMMIT that joined their store has failed") {
  Rewriting test;
  test.write(0, "abc");
  test.world.tree().set_full(true);
  test.writer.begin(WriteArgs{test.file, 6, Stability::file_sync, Bytes::copy_of("more")});
  test.world.run_for(1ms);
  REQUIRE(test.writer.call(CommitArgs{test.file}).status == Status::no_space);
  test.world.tree().set_full(false);
  test.write(3, "def");
  test.writer.commit(test.file);
  CHECK(test.world.tree().content("file") == "...def");
}

TEST_CASE("whole-file: another file's loss does not lengthen the wait for lost writes") {
  Rewriting test;
  const Handle other = test.writer.create("other");
  test.write(0, "abc");
  test.client.crash_and_restart(Crash::process);
  test.write(3, "def");
  test.writer.commit(test.file);
  test.world.run_for(100s);
  test.writer.write(other, 0, "too much", Stability::unstable);
  test.world.tree().set_full(true);
  REQUIRE_FALSE(test.writer.call(CommitArgs{other}).ok());
  test.world.tree().set_full(false);
  test.world.run_for(30s);
  CHECK(test.world.tree().content("file") == "...def");
}

TEST_CASE("whole-file: nothing but a repeat, a truncation or two minutes ends the wait for lost writes") {
  Rewriting test;
  test.write(0, "abc");
  test.client.crash_and_restart(Crash::process);
  test.write(3, "def");
  Pending<Result<void>> flushing;
  SECTION("a flush") {
    flushing = test.client.begin_flush();
    test.world.run_for(1min);
    CHECK_FALSE(flushing->has_value());
  }
  SECTION("flush_after") { test.world.run_for(test.client.options.flush_after + 5s); }
  SECTION("a refused truncation") {
    test.client.crash_and_restart(Crash::process);
    User stranger(test.world, 0, Credential{.uid = 2000, .gid = 2000});
    REQUIRE_FALSE(stranger.call(SetattrArgs{test.file, {.size = 0}}).ok());
    test.write(3, "def");
    test.writer.commit(test.file);
  }
  CHECK(test.world.tree().content("file") == "......");
  test.world.run_for(3min);
  CHECK(test.world.tree().content("file") == "...def");
  if (flushing) CHECK(test.world.finish(flushing));
}

}  // namespace
}  // namespace tailorfs::sim
