// Appends under polling with write-back: answered from the journal, and placed by the server.
#include "test/sim/delayed.h"
#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

void append_to(Program& program, const std::string& path, std::string_view data) {
  const int fd = program.open(path, O_WRONLY | O_APPEND);
  program.write(fd, 0, data);
  REQUIRE(program.close(fd) == 0);
}

void flush_appends(World& world, size_t client) { REQUIRE(world.finish(world.client(client).begin_flush())); }

TEST_CASE("under polling, PostMark waits for the link only to create and to remove") {
  constexpr int kFiles = 40;
  WorldOptions options = writing_back(Model::polling);
  options.path.round_trip = 400ms;  // So that the disks' times do not count.
  options.server.terms.polling = {.interval = 5min, .max_interval = 5min};
  World world(options);
  Program program(world, 0);
  const auto name = [](int number) { return std::to_string(number); };
  for (int i = 0; i < kFiles; ++i) program.write_file(name(i), "first");

  const Instant start = world.runtime().now();
  const uint64_t calls = world.client(0).file_calls();
  for (int i = 0; i < kFiles / 2; ++i) {
    append_to(program, name(i), " more");
    CHECK(program.read_file(name(i + kFiles / 2)) == "first");
    REQUIRE(program.run(program.front().remove(name(i + kFiles / 2), false)) == 0);
  }
  CHECK((world.runtime().now() - start) / options.path.round_trip <= kFiles / 2 + 2);
  flush_appends(world, 0);
  CHECK(world.client(0).calls("WRITE") == kFiles / 2);
  CHECK(world.client(0).file_calls() - calls == 3 * kFiles / 2);  // With a REPLAY and a REMOVE for each.
  for (int i = 0; i < kFiles / 2; ++i) CHECK(world.tree().content(name(i)) == "first more");
}

TEST_CASE("under polling, a client sees its delayed append only where the server has put it") {
  World world(writing_back(Model::polling));
  put_old(world, "log", "old ");
  Program ours(world, 0);
  Program theirs(world, 1);
  const int reader = ours.open("log", O_RDWR);
  REQUIRE(ours.read(reader) == "old ");
  append_to(theirs, "log", "theirs ");
  flush_appends(world, 1);

  append_to(ours, "log", "ours");
  std::string content(32, 0);
  struct stat seen{};
  SECTION("by a read") {
    content.resize(ours.run(ours.front().read(reader, content, 0)));
    CHECK(content == "old theirs ours");
  }
  SECTION("by its size and mtime, which are final") {
    REQUIRE(ours.run(ours.front().stat_open(reader, &seen)) == 0);
    CHECK(seen.st_size == 15);
    flush_appends(world, 0);
    wait_out_promise(world);
    struct stat later{};
    REQUIRE(theirs.run(theirs.front().stat_open(theirs.open("log", O_RDONLY), &later)) == 0);
    CHECK(std::tie(seen.st_mtim.tv_sec, seen.st_mtim.tv_nsec) == std::tie(later.st_mtim.tv_sec, later.st_mtim.tv_nsec));
  }
  SECTION("by a write that follows it") {
    ours.write(reader, 11, "OU");
    REQUIRE(ours.close(reader) == 0);
    flush_appends(world, 0);
    CHECK(world.tree().content("log") == "old theirs OUrs");
  }
}

TEST_CASE("under polling, a delayed append waits for room at the origin, and then lands once") {
  World world(writing_back(Model::polling));
  put_old(world, "log", "old ");
  Program program(world, 0);
  world.tree().set_full(true);
  append_to(program, "log", "new");
  world.run_for(5s);
  CHECK(program.read_file("log") == "old new");
  CHECK_FALSE(world.finish(world.client(0).begin_flush()));

  // The try that succeeds is never answered.
  world.client(0).path().cut(Cut::replies);
  world.tree().set_full(false);
  world.run_until([&] { return world.tree().content("log") != "old "; });
  program.crash(Crash::machine, [&] { world.client(0).path().restore(); });
  flush_appends(world, 0);
  CHECK(world.tree().content("log") == "old new");
}

TEST_CASE("under polling, delayed appends of two clients land once, whole and in order, whatever crashes") {
  constexpr int kLines = 30;
  WorldOptions options = writing_back(Model::polling);
  options.seed = GENERATE(range(1, 6));
  World world(options);
  put_old(world, "log", "head\n");
  std::array<Program, 2> programs{{{world, 0}, {world, 1}}};
  for (int line = 0; line < kLines; ++line) {
    const size_t client = line % 2;
    Program& program = programs.at(client);
    if (line % 3 == 0) {
      const int fd = program.open("log", O_WRONLY);
      program.write(fd, 0, "HEAD");
      REQUIRE(program.close(fd) == 0);
    }
    append_to(program, "log", fmt::format("{} {}\n", client, line));
    world.run_for(Duration(world.runtime().random() % Duration(120ms).count()));
    const uint64_t fault = world.runtime().random() % 6;
    if (fault < 2) program.crash(fault == 0 ? Crash::machine : Crash::process);
    if (fault == 2) world.server().crash_and_restart();
    if (fault == 3) {
      world.origin().crash();
      world.origin().start();
    }
  }
  flush_appends(world, 0);
  flush_appends(world, 1);

  const std::string log = world.tree().content("log").value();
  INFO(log);
  REQUIRE(log.starts_with("HEAD\n"));
  std::array next{0, 1};
  for (std::string_view rest = std::string_view(log).substr(5); !rest.empty();) {
    const size_t client = rest.front() == '1' ? 1 : 0;
    const std::string line = fmt::format("{} {}\n", client, std::exchange(next.at(client), next.at(client) + 2));
    REQUIRE(rest.starts_with(line));
    rest.remove_prefix(line.size());
  }
  CHECK(next == std::array{kLines, kLines + 1});
}

}  // namespace
}  // namespace tailorfs::sim
