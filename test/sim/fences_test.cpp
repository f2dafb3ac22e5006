// After a conflict, an NFS client still holds writes of the version that lost, and sends them again after a restart.
#include "test/sim/delayed.h"
#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

// `writer` has an unstable write that no COMMIT has covered, and another client has won meanwhile.
struct Overtaken : Delayed {
  Overtaken() {
    writer.write(file, 0, "NEW", Stability::unstable);
    client.path().cut(Cut::reset);
    other.write(other.open("file"), 0, "won");
  }

  void learn_of_conflict() {
    client.path().restore();
    world.run_until([&] { return client.proxy().status().conflicts == 1 && client.proxy().status().dirty_files == 0; });
  }
  Status resend() { return writer.call(WriteArgs{file, 0, Stability::unstable, Bytes("NEW")}).status; }
  Status commit() { return writer.call(CommitArgs{file}).status; }
  void check_winner_and_next_writer() {
    CHECK(other.read("file") == "won");
    world.run_for(1s);
    writer.open("file");
    client.crash_and_restart(Crash::process);
    writer.write(file, 3, " more");
    writer.commit(file);
    CHECK(other.read("file") == "won more");
  }
};

TEST_CASE_METHOD(Overtaken, "a file that has lost refuses its writer after a restart too") {
  learn_of_conflict();
  for (int restarts = GENERATE(1, 2); restarts > 0; --restarts) {
    client.crash_and_restart(GENERATE(Crash::process, Crash::machine));
    world.run_for(10min);
  }
  SECTION("at a truncation") { CHECK(writer.call(SetattrArgs{file, {.size = 1}}).status == Status::io); }
  SECTION("at a write") { CHECK(resend() == Status::io); }
  SECTION("at the COMMIT") {}
  // A COMMIT that succeeded with the new verifier would bring all unstable writes again.
  world.run_for(1s);
  CHECK(commit() == Status::io);
  check_winner_and_next_writer();
}

TEST_CASE_METHOD(Overtaken, "a refused write does not end the refusal of a COMMIT after a restart") {
  learn_of_conflict();
  REQUIRE(resend() == Status::io);
  world.run_for(10s);
  client.crash_and_restart(Crash::process);
  CHECK(commit() == Status::io);
  check_winner_and_next_writer();
}

TEST_CASE_METHOD(Overtaken, "a COMMIT after a restart waits to hear whether its writes have lost") {
  client.crash(Crash::process);
  const auto committing = writer.begin(CommitArgs{file});
  client.path().restore();
  client.start();
  CHECK(world.finish(committing).status == Status::io);
  check_winner_and_next_writer();
}

TEST_CASE_METHOD(Overtaken, "a new open ends all of a refusal from before a restart") {
  learn_of_conflict();
  client.crash_and_restart(Crash::process);
  REQUIRE(writer.call(SetattrArgs{file, {.size = 1}}).status == Status::io);
  world.run_for(1s);
  Program program(world, 0);
  CHECK(program.close(program.replace("file", pattern(3 * MiB))) == 0);
}

TEST_CASE_METHOD(Overtaken, "a refusal that was told and never followed by a COMMIT ends for good") {
  learn_of_conflict();
  REQUIRE(resend() == Status::io);
  world.run_for(3min);
  check_winner_and_next_writer();
}

}  // namespace
}  // namespace tailorfs::sim
