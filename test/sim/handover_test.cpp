// Write delegations that fall back, and trees that change hands.
#include <fmt/format.h>

#include "rpc/link/shared_trees.h"
#include "test/sim/go_between.h"
#include "test/sim/holding.h"
#include "test/sim/tree_scenario.h"

namespace tailorfs::sim {
namespace {

constexpr TreeShape kProject{.levels = 2, .folders = 4, .files = 8, .size = 2 * KiB};

WorldOptions team_with(WriteBack mode) {
  WorldOptions options = writing_back();
  options.client.write_back = mode;
  return options;
}

WriteBack any_write_back() { return GENERATE(WriteBack::data, WriteBack::all, WriteBack::until_sync); }

// Client 1 writes, and client 0 reads.
struct Handover : Trees {
  explicit Handover(const WorldOptions& options) : Trees(options) {
    world.tree().put("home/readme", "");
    world.run_for(3s);
  }

  void write_tree(const std::string& top, TreeShape shape) {
    const auto [parent, name] = split_path(top);
    REQUIRE(writer.call(CreateArgs{writer.open(parent), name, FileType::directory, {.mode = 0755}}).ok());
    for (size_t index = 0; index < shape.files; ++index) save(fmt::format("{}/f{}", top, index));
    for (size_t index = 0; shape.levels > 0 && index < shape.folders; ++index)
      write_tree(fmt::format("{}/d{}", top, index), shape.below());
  }
  void save(const std::string& path) {
    writer.write(writer.create(path), 0, noise(kProject.size, path), Stability::unstable);
  }
  void flush() { REQUIRE(world.run(writer.machine().proxy().flush())); }

  double round_trips_of(const std::function<void()>& work) {
    const Instant start = world.runtime().now();
    work();
    return to_seconds(world.runtime().now() - start) / to_seconds(kRoundTrip);
  }
  // As git does: it removes and makes again two files in each folder of the lowest level.
  double check_out(const std::string& top) {
    return round_trips_of([&] {
      for (size_t index = 0; index < 2 * kProject.folders * kProject.folders; ++index) {
        const std::string path = fmt::format("{}/d{}/d{}/f{}", top, index / 8, index / 2 % 4, index % 2);
        writer.remove(path);
        save(path);
      }
    });
  }
  // The origin may lack the content, so it is not compared with that.
  double read_all(const std::string& top) {
    return round_trips_of([&] { read_below(top, kProject); });
  }
  void read_below(const std::string& top, TreeShape shape) {
    REQUIRE(user.list(top).size() == shape.files + (shape.levels > 0 ? shape.folders : 0));
    for (size_t index = 0; index < shape.files; ++index) {
      const std::string path = fmt::format("{}/f{}", top, index);
      REQUIRE(same(user.read(path), noise(shape.size, path)));
    }
    for (size_t index = 0; shape.levels > 0 && index < shape.folders; ++index)
      read_below(fmt::format("{}/d{}", top, index), shape.below());
  }
  uint64_t callbacks(const std::string& name) { return world.server().proxy().status().link_calls[name]; }

  User writer{world, 1};
};

double cold_read_of_project() {
  Handover test(writing_back());
  test.plant("home/tree", kProject);
  return test.read_all("home/tree");
}

TEST_CASE("a tree that has been flushed, or is clean and idle, is read as a cold one, though its writer has vanished",
          "[large]") {
  WorldOptions options = team_with(any_write_back());
  options.client.flush_after = 20s;
  Handover test(options);
  test.write_tree("home/tree", kProject);
  if (GENERATE(false, true)) {
    test.flush();
  } else {
    test.world.run_for(options.client.flush_after);
  }
  CHECK(test.writer.machine().calls("RETURN") <= kProject.all_files() / 10);
  test.writer.machine().path().cut(Cut::silent);
  CHECK(test.read_all("home/tree") <= 1.2 * cold_read_of_project());
  CHECK(test.callbacks("FLUSH") + test.callbacks("YIELD") == 0);
}

TEST_CASE("a client that has returned its write delegations still reads its tree from the cache", "[large]") {
  Handover test(team_with(any_write_back()));
  test.write_tree("home/tree", kProject);
  test.writer.list("home/tree");
  test.flush();
  test.read_all("home/tree");
  const uint64_t calls = test.writer.machine().file_calls();
  CHECK(test.writer.list("home/tree").size() == kProject.files + kProject.folders);
  CHECK(same(test.writer.read("home/tree/d1/d2/f3"), noise(kProject.size, "home/tree/d1/d2/f3")));
  CHECK(test.writer.machine().file_calls() == calls);
}

TEST_CASE("a reader has a delayed tree flushed and returned in bulk, and another tree stays delayed") {
  Handover test(team_with(any_write_back()));
  test.write_tree("home/tree", kProject);
  test.write_tree("elsewhere", {.levels = 0, .files = 3});
  CHECK(test.read_all("home/tree") <= cold_read_of_project() + 20);
  CHECK(test.callbacks("FLUSH") <= 16);
  CHECK(test.world.tree().content("elsewhere/f2").value_or("").empty());
}

TEST_CASE("the file that a reader wants goes before the rest of its tree", "[large]") {
  WorldOptions options = team_with(WriteBack::all);
  options.path.bits_per_second = 10'000'000;
  Handover test(options);
  test.write_tree("home/tree", {.levels = 2, .folders = 4, .files = 60});
  const std::string wanted = "home/tree/d3/d3/f59";
  CHECK(same(test.user.read(wanted), noise(kProject.size, wanted)));
  CHECK(test.writer.machine().proxy().status().dirty_files > 600);
  test.world.run_for(10s);
  CHECK(!test.world.tree().content("home/tree/d0/d0/f0").value_or("").empty());
}

TEST_CASE("a prefetch costs a round trip or two where a writer has vanished with its tree") {
  const auto listing = [](bool has_writer) {
    Handover test(team_with(WriteBack::data));
    test.plant("home/tree", kProject);
    for (size_t index = 0; has_writer && index < kProject.files; ++index)
      test.writer.write(test.writer.open(fmt::format("home/tree/d3/d3/f{}", index)), 0, "delayed");
    test.writer.machine().path().cut(Cut::silent);
    return test.round_trips_of([&] {
      for (const char* folder : {"", "/d0", "/d1", "/d2", "/d3", "/d2/d2"})
        test.user.list(fmt::format("home/tree{}", folder));
    });
  };
  CHECK(listing(true) <= listing(false) + 3);
}

TEST_CASE("warm fetches a lone file that another client has delayed") {
  Handover test(team_with(any_write_back()));
  test.save("home/draft");
  WarmProgress progress;
  const WarmRequest request{kOwner, {"home"}};
  CHECK(test.world.run(test.client.proxy().warm(request, &progress)));
  CHECK(progress.bytes_done == kProject.size);
}

TEST_CASE("warm fetches a tree that another client has delayed", "[large]") {
  Handover test(team_with(any_write_back()));
  test.write_tree("home/tree", kProject);
  WarmProgress progress;
  const WarmRequest request{kOwner, {"home/tree"}};
  CHECK(test.world.run(test.client.proxy().warm(request, &progress)));
  CHECK(progress.bytes_done == kProject.all_bytes());
  CHECK(test.read_all("home/tree") < 1);
}

TEST_CASE("a writer takes a tree back from idle readers in a few round trips", "[large]") {
  const WriteBack mode = any_write_back();
  const auto second_checkout = [&](bool has_reader) {
    Handover test(team_with(mode));
    test.write_tree("home/tree", kProject);
    test.flush();
    if (has_reader) test.read_all("home/tree");
    const double round_trips = test.check_out("home/tree");
    test.read_all("home/tree");
    return round_trips;
  };
  const double alone = second_checkout(false);
  CHECK(second_checkout(true) <= alone + 6);
  if (mode != WriteBack::data) CHECK(alone <= 6);
}

TEST_CASE("a reader that comes back at once fetches the files that a checkout has replaced in bulk") {
  Handover test(team_with(WriteBack::all));
  constexpr TreeShape kFlat{.levels = 0, .files = 100, .size = kProject.size};
  test.write_tree("home/tree", kFlat);
  test.flush();
  test.read_below("home/tree", kFlat);
  for (size_t index = 0; index < kFlat.files; index += 2) {
    test.writer.remove(fmt::format("home/tree/f{}", index));
    test.save(fmt::format("home/tree/f{}", index));
  }
  test.flush();
  CHECK(test.round_trips_of([&] { test.read_below("home/tree", kFlat); }) < 15);
}

TEST_CASE("a checkout in a tree that the client has only listed takes a few round trips") {
  Handover test(team_with(WriteBack::all));
  test.plant("home/tree", kProject);
  test.read_all("home/tree");
  WarmProgress progress;
  const WarmRequest request{kOwner, {"home/tree"}, false};
  REQUIRE(test.world.run(test.writer.machine().proxy().warm(request, &progress)));
  CHECK(test.check_out("home/tree") <= 20);
  test.read_all("home/tree");
}

TEST_CASE("a folder whose attributes have changed since its last file was made gets no presumed mode") {
  Handover test(team_with(WriteBack::all));
  for (const char* folder : {"plain", "altered", "strict"})
    test.world.tree().put(fmt::format("{}/old", folder), "", folder == std::string("strict") ? 0640 : 0644);
  test.world.run_for(1s);
  test.chmod("altered", 0775);
  test.world.run_for(3s);
  test.save("one");
  test.save("home/two");
  test.world.run_for(1s);
  for (const std::string folder : {"plain", "altered", "strict"}) {
    test.writer.list(folder);
    test.save(folder + "/new");
    CHECK(test.world.tree().find(folder + "/new").has_value() == (folder != "plain"));
  }
}

TEST_CASE("one save beside a reader takes only its own files from it") {
  Handover test(team_with(WriteBack::all));
  test.write_tree("home/tree", kProject);
  test.flush();
  test.read_all("home/tree");
  test.world.run_for(3s);
  test.writer.remove("home/tree/f0");
  CHECK(test.client.proxy().status().recalls == 2);
}

TEST_CASE("with a server that lacks the calls for trees, a tree still changes hands") {
  Handover test(team_with(WriteBack::until_sync));
  GoBetween between(test.world);
  between.hide_features();
  between.step_in();
  test.write_tree("home/tree", kProject);
  test.read_all("home/tree");
  test.user.remove("home/tree/f0");
  test.user.create("home/tree/f0", "from the reader");
  REQUIRE(test.world.run(test.client.proxy().flush()));
  test.user.create("home/tree/more");
  CHECK(test.writer.read("home/tree/f0") == "from the reader");
  CHECK(test.writer.sees("home/tree/more"));
  for (const uint32_t procedure :
       {link::TakeArgs::kProcedure, link::ReturnArgs::kProcedure, link::YieldArgs::kProcedure})
    CHECK(between.calls[procedure] == 0);
}

TEST_CASE("a reader that takes turns with a writer reads each changed tree about as fast as a cold one") {
  const double cold = cold_read_of_project();
  Handover test(team_with(WriteBack::until_sync));
  test.write_tree("home/project", kProject);
  test.flush();
  test.read_all("home/project");
  for (int turn = 0; turn < 5; ++turn) {
    CAPTURE(turn);
    test.check_out("home/project");
    test.world.run_for(1500ms);
    CHECK(test.read_all("home/project") < 2 * cold);
  }
}

}  // namespace
}  // namespace tailorfs::sim
