// Filling and emptying the cache by path.
#include <cerrno>

#include "test/sim/tree_scenario.h"

namespace tailorfs::sim {
namespace {

constexpr TreeShape kShape{.files = 10, .size = KiB};

struct Warmed : Trees {
  explicit Warmed(const WorldOptions& options = session(Model::delegation)) : Trees(options) { plant("top", kShape); }

  Result<void> warm(const WarmRequest& request) { return world.run(client.proxy().warm(request, &progress)); }
  Result<void> warm(const std::string& path) { return warm({kOwner, {path}}); }
  void invalidate(const std::string& path) { world.run(client.proxy().invalidate(path)); }

  WarmProgress progress;
};

TEST_CASE("warm fails when the cache cannot keep a folder's listing") {
  WorldOptions options = session(Model::delegation);
  options.client.cache_size = 4 * MiB;
  Warmed test(options);
  test.plant("wide", {0, 0, 3000, 10});
  CHECK(!test.warm("wide"));
}

TEST_CASE("invalidate reaches the files below a folder that has changed") {
  Warmed test;
  REQUIRE(test.warm("top"));
  User(test.world, 1).create("top/new");
  test.user.open("top");
  test.invalidate("top/d1");
  CHECK(test.cost_of([&] { test.user.read("top/d1/d1/f1"); }).origin_reads == 1);
  CHECK(test.cost_of([&] { test.user.read("top/d2/d1/f1"); }).origin_reads == 0);
}

TEST_CASE("warm brings a tree in a handful of round trips, whatever prefetch says") {
  WorldOptions options = session(any_model());
  options.client.prefetch = GENERATE(Prefetch::none, Prefetch::automatic, Prefetch::tree);
  CAPTURE(options.client.prefetch);
  Warmed test(options);
  const Cost cost = test.cost_of([&] { CHECK(test.warm("/top")); });
  CHECK(cost.round_trips < 12);
  CHECK(cost.origin_reads == kShape.all_files());
  CHECK(test.progress.directories == kShape.all_folders());
  CHECK(test.progress.files_found == kShape.all_files());
  CHECK(test.progress.files_done == kShape.all_files());
  CHECK(test.progress.bytes_found == kShape.all_bytes());
  CHECK(test.progress.bytes_done == kShape.all_bytes());

  const Cost again = test.cost_of([&] { CHECK(test.warm("top/")); });
  CHECK(again.origin_reads == 0);
  CHECK(test.progress.bytes_done == kShape.all_bytes());
  const Cost use = test.scan("top");
  CHECK((options.server.terms.model == Model::close_to_open ? use.origin_reads : use.calls) == 0);
}

TEST_CASE("warm takes a list of files in a handful of round trips, and fetches no others") {
  WorldOptions options = session(any_model());
  options.client.prefetch = GENERATE(Prefetch::none, Prefetch::automatic, Prefetch::tree);
  CAPTURE(options.client.prefetch);
  Warmed test(options);
  WarmRequest request{kOwner};
  for (int index = 0; index < 250; ++index) {
    request.paths.push_back("top/d" + std::to_string(index % 5) + "/d" + std::to_string(index / 5 % 5) + "/f" +
                            std::to_string(index / 25));
  }
  const Cost cost = test.cost_of([&] { CHECK(test.warm(request)); });
  CHECK(test.progress.files_done == 250);
  CHECK(cost.round_trips < 25);
  if (options.client.prefetch != Prefetch::tree) CHECK(cost.origin_reads == 250);
}

TEST_CASE("warm does not count what the cache could not keep") {
  Warmed test;
  REQUIRE(test.warm({kOwner, {"top"}, false}));
  test.world.run_for(3s);
  test.client.disk().set_full(true);
  CHECK(test.warm("top"));
  CHECK(test.progress.bytes_done < test.progress.bytes_found);
}

TEST_CASE("warm counts nothing of a cached folder that its user may not enter") {
  Warmed test;
  test.chmod("top/d0", 0700);
  REQUIRE(test.warm("top"));
  CHECK(test.warm({kStranger, {"top"}}).error().code == EACCES);
  CHECK(test.progress.files_found == kShape.all_files() - kShape.below().all_files());
  CHECK(test.progress.files_done == test.progress.files_found);
}

TEST_CASE("warming metadata fetches no contents") {
  Warmed test;
  CHECK(test.cost_of([&] { CHECK(test.warm({kOwner, {"/"}, false})); }).origin_reads == 0);
  CHECK(test.progress.files_found == kShape.all_files());
  CHECK(test.scan("top", Wants::metadata).calls == 0);
}

TEST_CASE("warm shows its progress, and stops when it is cancelled") {
  WorldOptions options = session(Model::delegation);
  options.path.bits_per_second = 10'000'000;
  Warmed test(options);
  test.plant("top", {.size = 16 * KiB});
  std::optional<Result<void>> outcome;
  Scope command;
  command.spawn(assign(&outcome, test.client.proxy().warm({kOwner, {"top"}}, &test.progress)));
  for (uint64_t done = 0; done < 3 * MiB; done = test.progress.bytes_done) {
    test.world.run_for(1s);
    REQUIRE(test.progress.bytes_done > done);
    CHECK(test.progress.bytes_done <= test.client.path().bytes_down());
  }
  REQUIRE(!outcome);
  CHECK(test.cost_of([&] { command.cancel(); }).bytes < MiB);
  CHECK(test.scan("top").bytes < test.progress.bytes_found - 2 * MiB);
}

TEST_CASE("warm refuses more than the cache holds") {
  WorldOptions options = session(Model::delegation);
  options.client.cache_size = GENERATE(0, 8) * MiB;
  Warmed test(options);
  test.plant("large", {.levels = 0, .files = 20, .size = MiB});
  const Cost cost = test.cost_of([&] { CHECK(test.warm("large").error().code == ENOSPC); });
  CHECK(cost.bytes < 2 * MiB);
}

TEST_CASE("warm names a missing path, and fetches the others") {
  Warmed test;
  const Result<void> warmed = test.warm({kOwner, {"top/absent/file", "top/d1"}});
  CHECK(warmed.error().code == ENOENT);
  CHECK(warmed.error().message.find("top/absent/file") != std::string::npos);
  CHECK(test.scan("top/d1").origin_reads == 0);
  CHECK(test.warm("top/f0/below").error().code == ENOTDIR);
}

TEST_CASE("warm fetches what its caller may read, and fails for the rest") {
  WorldOptions options = session(any_model());
  options.origin.terse = GENERATE(false, true);
  Warmed test(options);
  test.chmod("top/d1", 0700);
  test.chmod("top/d2/f0", 0600);
  test.world.run_for(3s);
  CHECK(test.warm({kStranger, {"top"}}).error().code == EACCES);
  CHECK(test.progress.refused == 2);
  CHECK(test.progress.files_done == kShape.all_files() - kShape.below().all_files() - 1);
  CHECK(test.warm({kStranger, {"top/d2/f0"}}).error().code == EACCES);
  CHECK(test.warm("top"));
}

TEST_CASE("warm fails for a folder whose names its caller may list but not use") {
  Warmed test;
  test.chmod("top/d1", 0744);
  test.world.run_for(3s);
  CHECK(test.warm({kStranger, {"top"}}).error().code == EACCES);
}

TEST_CASE("warm fetches a file again that another client has changed") {
  Warmed test(session(any_model()));
  REQUIRE(test.warm("top"));
  User writer(test.world, 1);
  for (const char* path : {"top/d1/f1", "top/d1/f2"}) writer.write(writer.open(path), 0, "new");
  wait_out_promise(test.world);
  CHECK(test.warm("top"));
  CHECK(test.scan("top").origin_reads == 0);
}

TEST_CASE("invalidate forgets a file, a subtree or everything, and needs no link") {
  Warmed test(session(any_model()));
  const auto [path, files] = GENERATE(table<std::string, size_t>(
      {{"top/d1/f3", 1}, {"/top/d1/", kShape.below().all_files()}, {"/", kShape.all_files()}, {"top/absent", 0}}));
  CAPTURE(path);
  REQUIRE(test.warm("top"));
  test.client.path().cut(Cut::reset);
  test.invalidate(path);
  test.client.path().restore();
  CHECK(test.scan("top").origin_reads == files);
}

TEST_CASE("invalidate shows changes that the server has not noticed") {
  WorldOptions options = session(GENERATE(Model::polling, Model::delegation));
  options.server.rescan = kNever;
  Warmed test(options);
  REQUIRE(test.warm("top"));
  test.world.tree().put("top/d1/f0", "direct");
  test.world.tree().put("top/d2/added", "direct");
  REQUIRE(test.user.read("top/d1/f0") != "direct");
  REQUIRE(!test.user.sees("top/d2/added"));
  test.invalidate("top/d1");
  test.invalidate("top/d2/added");
  CHECK(test.user.read("top/d1/f0") == "direct");
  CHECK(test.user.read("top/d2/added") == "direct");
}

TEST_CASE("invalidate keeps delayed writes") {
  WorldOptions options = session(GENERATE(Model::polling, Model::delegation));
  options.client.write_back = WriteBack::data;
  options.client.flush_after = 30min;
  Warmed test(options);
  std::string content = test.user.read("top/f0");
  const Handle file = test.user.open("top/f0");
  test.user.write(file, 0, "one");
  test.user.write(file, 3, "two");
  content.replace(0, 6, "onetwo");
  test.invalidate(GENERATE("top/f0", "top", "/"));
  CHECK(test.client.proxy().status().dirty_files == 1);
  CHECK(same(test.user.read("top/f0"), content));
  CHECK(test.world.run(test.client.proxy().flush()));
  CHECK(same(test.world.tree().content("top/f0").value(), content));
}

}  // namespace
}  // namespace tailorfs::sim
