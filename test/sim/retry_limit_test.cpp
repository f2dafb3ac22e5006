// client.retry_gap and client.retry_limit: an error in place of the pause, and no loss of what was taken.
#include <cerrno>

#include "test/sim/program.h"
#include "test/sim/random/conflict_copies.h"

namespace tailorfs::sim {
namespace {

constexpr Duration kGap = 500ms;
constexpr Duration kLimit = 6 * kGap;

WorldOptions impatient(Model model, WriteBack write_back = WriteBack::none) {
  UNSCOPED_INFO(model_name(model));
  WorldOptions options = session(model);
  options.client.retry_gap = kGap;
  options.client.retry_limit = kLimit / kGap;
  options.client.write_back = write_back;
  options.client.flush_after = 30min;
  return options;
}

Model all_four_models() { return GENERATE(Model::close_to_open, Model::polling, Model::delegation, Model::whole_file); }

TEST_CASE("a call gives up once the link has been down for the retry limit, and not before") {
  World world(impatient(all_four_models()));
  put_old(world, "file", "old");
  User user(world, 0);
  Path& path = world.client(0).path();
  const auto time_to_give_up = [&](Cut how) {
    path.cut(how);
    const Instant start = world.runtime().now();
    CHECK(user.call(LookupArgs{user.root(), "file"}).status == Status::timed_out);
    path.restore();
    return world.runtime().now() - start;
  };
  const Cut how = GENERATE(Cut::reset, Cut::silent);
  const Duration waited = time_to_give_up(how);
  CHECK(waited >= kLimit);
  CHECK(waited <= kLimit + (how == Cut::reset ? 1s : 6s));  // Silence takes a while to tell from slowness.
  world.run_for(20s);

  path.cut(Cut::reset);
  const auto looking = user.begin(LookupArgs{user.root(), "file"});
  world.run_for(kLimit - 2 * kGap);
  path.restore();
  CHECK(world.finish(looking).ok());
}

TEST_CASE("the retry gap is the longest pause between two attempts to connect") {
  WorldOptions options = session(Model::close_to_open);
  options.client.retry_gap = GENERATE(Duration(100ms), Duration(20s));
  World world(options);
  Duration longest{};
  for (const Duration outage : {60s, 65s, 70s, 75s}) {
    world.client(0).path().cut(Cut::reset);
    world.run_for(outage);
    world.client(0).path().restore();
    const Instant back = world.runtime().now();
    world.run_until([&] { return world.client(0).proxy().status().link.connected; });
    longest = std::max(longest, world.runtime().now() - back);
    world.run_for(2s);
  }
  CHECK(longest > options.client.retry_gap / 2);
  CHECK(longest < options.client.retry_gap + 4 * options.path.round_trip);
}

TEST_CASE("a slow answer on a link that works is no time-out") {
  World world(impatient(all_four_models()));
  User user(world, 0);
  world.origin().crash();
  const auto creating = user.begin(CreateArgs{user.root(), "file", FileType::regular, {.mode = 0644}});
  world.run_for(20 * kLimit);
  world.origin().start();
  CHECK(world.finish(creating).ok());
}

TEST_CASE("a close that times out loses nothing: its writes arrive when the link is back") {
  World world(impatient(all_four_models()));
  Program program(world, 0);
  const int fd = program.replace("file", "");
  const std::string content = pattern(600 * KiB);
  world.client(0).path().cut(Cut::reset);
  program.write(fd, 0, content);
  CHECK(program.close(fd) == -ETIMEDOUT);
  world.run_for(10min);
  CHECK(world.tree().content("file") == "");

  world.client(0).path().restore();
  world.run_for(5s);
  CHECK(same(world.tree().content("file").value(), content));
}

TEST_CASE("delayed changes outlast calls that time out while they wait for them") {
  const auto [model, write_back] = GENERATE(table<Model, WriteBack>(
      {{Model::polling, WriteBack::data}, {Model::delegation, WriteBack::data}, {Model::delegation, WriteBack::all}}));
  World world(impatient(model, write_back));
  put_old(world, "target", "old");
  User user(world, 0);
  const Handle file = user.create("file", "delayed");
  REQUIRE(world.tree().content("file") != "delayed");
  world.client(0).path().cut(Cut::reset);
  world.run_for(2min);

  const NewAttributes touch{.mtime = {NewTime::How::given, world.runtime().wall_time()}};
  CHECK(user.call(SetattrArgs{file, touch}).status == Status::timed_out);
  CHECK(user.call(RenameArgs{user.root(), "file", user.root(), "target"}).status == Status::timed_out);
  CHECK(user.call(RemoveArgs{user.root(), "file"}).status == Status::timed_out);
  CHECK(user.call(WriteArgs{file, 0, Stability::file_sync, Bytes::copy_of("late")}).status == Status::timed_out);

  world.client(0).path().restore();
  CHECK(world.run(world.client(0).proxy().flush()));
  CHECK(world.tree().content("file") == "delayed");
  CHECK(world.tree().content("target") == "old");
}

TEST_CASE("a change that timed out and was made all the same does not leave its client's cache wrong") {
  const Model model = GENERATE(Model::polling, Model::delegation);
  int time_outs = 0;
  // The limit falls before, into and after the greeting on the new connection.
  for (uint32_t gaps = 18; gaps < 42; ++gaps) {
    WorldOptions options = impatient(model);
    options.client.retry_gap = 50ms;
    options.client.retry_limit = gaps;
    options.path.round_trip = 200ms;
    World world(options);
    put_old(world, "file", "old");
    User user(world, 0);
    REQUIRE(user.sees("file"));
    const auto removing = user.begin(RemoveArgs{user.root(), "file"});
    world.run_until([&] { return !world.tree().find("file"); });
    world.client(0).path().cut(Cut::reset);
    world.run_for(1s);
    world.client(0).path().restore();
    time_outs += world.finish(removing).status == Status::timed_out ? 1 : 0;
    world.run_until([&] { return world.client(0).proxy().status().link.connected; });
    CAPTURE(gaps);
    CHECK_FALSE(user.sees("file"));
  }
  CHECK(time_outs > 0);
  CHECK(time_outs < 24);
}

TEST_CASE("no write is delayed on the state from before a change that timed out") {
  World world(impatient(Model::delegation, WriteBack::data));
  put_old(world, "file", "old content");
  User user(world, 0);
  const Handle file = user.open("file");
  user.write(file, 0, "new");
  REQUIRE(world.run(world.client(0).proxy().flush()));
  const auto cutting = user.begin(SetattrArgs{file, {.mode = 0644, .size = 3}});
  world.run_until([&] { return world.tree().content("file") == "new"; });
  world.client(0).path().cut(Cut::reset);
  REQUIRE(world.finish(cutting).status == Status::timed_out);

  const WriteArgs write{file, 0, Stability::file_sync, Bytes::copy_of("N")};
  CHECK(user.call(write).status == Status::timed_out);
  world.client(0).path().restore();
  CHECK(user.call(write).ok());
  CHECK(world.run(world.client(0).proxy().flush()));
  CHECK(world.tree().content("file") == "New");
}

TEST_CASE("whole-file: a store whose close timed out gives way to a later close, and is kept as a conflict") {
  World world(impatient(Model::whole_file));
  Program ours(world, 0);
  const int fd = ours.replace("file", "ours");
  world.client(0).path().cut(Cut::reset);
  REQUIRE(ours.close(fd) == -ETIMEDOUT);
  Program(world, 1).write_file("file", "theirs");

  world.client(0).path().restore();
  world.run_for(5s);
  CHECK(ours.read_file("file") == "theirs");
  CHECK(conflict_copies(world.client(0).disk()) == std::vector<std::string>{"ours"});
}

TEST_CASE("whole-file: a new time that outlasts a timed-out close does not make its store replace a later one") {
  World world(impatient(Model::whole_file));
  put_old(world, "file", pattern(MiB));
  Program ours(world, 0);
  User user(world, 0);
  const Handle file = user.open("file");
  const int fd = ours.replace("file", pattern(MiB, 1));
  if (GENERATE(false, true)) ours.open("file", O_RDONLY);
  world.client(0).path().cut(Cut::reset);
  const auto closing = ours.begin(ours.front().close(fd));
  world.run_for(kLimit - 100ms);
  const WallTime mtime = world.runtime().wall_time() - 1h;
  const auto touching = user.begin(SetattrArgs{file, {.mtime = {NewTime::How::given, mtime}}});
  REQUIRE(world.finish(closing) == -ETIMEDOUT);
  const bool is_overtaken = GENERATE(true, false);
  if (is_overtaken) Program(world, 1).write_file("file", "theirs");

  world.client(0).path().restore();
  CHECK(world.finish(touching).ok());
  CHECK(User(world, 1).stat(file).mtime == mtime);
  CHECK(same(ours.read_file("file"), is_overtaken ? "theirs" : pattern(MiB, 1)));
  CHECK(conflict_copies(world.client(0).disk()).size() == (is_overtaken ? 1 : 0));
}

TEST_CASE("whole-file: the store of a file that was left open is bound by the retry limit, and arrives afterwards") {
  World world(impatient(Model::whole_file));
  Program ours(world, 0);
  ours.replace("file", "ours");
  world.client(0).path().cut(Cut::reset);
  CHECK(world.run(ours.front().close_all()));
  CHECK(world.client(0).proxy().status().dirty_files == 1);

  world.client(0).path().restore();
  world.run_for(5s);
  CHECK(world.tree().content("file") == "ours");
}

}  // namespace
}  // namespace tailorfs::sim
