// What is fetched ahead of programs, and what is not.
#include "test/sim/tree_scenario.h"

namespace tailorfs::sim {
namespace {

constexpr TreeShape kSmall;                     // 620 files in 31 folders, 2.4 MiB.
constexpr TreeShape kLarge{3, 5, 20, 8 * KiB};  // 3,120 files in 156 folders, 24 MiB.
constexpr TreeShape kManyFiles{3, 5, 30, 200};  // 4,680 files.
constexpr uint64_t kSlowLink = 10'000'000;

WorldOptions prefetching(Prefetch mode, Model model = Model::delegation) {
  WorldOptions options = session(model);
  options.client.prefetch = mode;
  return options;
}

Model any_caching_model() { return GENERATE(Model::polling, Model::delegation); }

TEST_CASE("a cold tree is read in a handful of round trips, in any order", "[large]") {
  const Model model = any_model();
  const Order order = GENERATE(Order::listed, Order::sorted, Order::reversed);
  CAPTURE(model, order);
  Trees test(session(model));
  test.plant("top", kSmall);
  const Cost cost = test.scan("top", Wants::contents, order);
  // Close-to-open must ask at each open.
  const auto floor = static_cast<double>(model == Model::close_to_open ? test.opens : 0);
  CHECK(cost.round_trips < floor * 1.1 + 20);
  CHECK(cost.origin_reads == kSmall.all_files());
  CHECK(cost.bytes < kSmall.all_bytes() * 5 / 4);
}

TEST_CASE("a large cold tree keeps the link busy, in any order", "[large]") {
  const Order order = GENERATE(Order::listed, Order::sorted, Order::reversed);
  CAPTURE(order);
  WorldOptions options = session(Model::delegation);
  options.path.bits_per_second = 100'000'000;
  Trees test(options);
  test.plant("top", kLarge);
  const Cost cost = test.scan("top", Wants::contents, order);
  const double on_the_wire = kLarge.all_bytes() * 8 / 100e6 / to_seconds(kRoundTrip);
  CHECK(cost.round_trips < on_the_wire * 1.2 + 20);
  CHECK(cost.origin_reads == kLarge.all_files());
}

TEST_CASE("a scan of metadata alone takes a handful of round trips, and fetches no contents", "[large]") {
  const Model model = any_model();
  const Order order = GENERATE(Order::listed, Order::reversed);
  CAPTURE(model, order);
  Trees test(session(model));
  test.plant("top", model == Model::close_to_open ? kSmall : kManyFiles);
  const Cost cost = test.scan("top", Wants::metadata, order);
  CHECK(cost.origin_reads == 0);
  CHECK(cost.round_trips < static_cast<double>(model == Model::close_to_open ? test.opens : 0) * 1.1 + 20);
}

TEST_CASE("git status fetches no contents of the working tree") {
  Trees test(session(Model::delegation));
  const std::vector<std::string> own{
      ".git/HEAD",  ".git/config",  ".git/index", ".git/objects/pack/a.idx", ".git/objects/pack/a.pack",
      ".gitignore", "d1/.gitignore"};
  for (const std::string& path : own) test.world.tree().put("top/" + path, "data");
  test.plant("top", kSmall);
  const Cost cost = test.cost_of([&] {
    for (const char* folder : {"top", "top/d1", "top/.git/objects/pack"}) test.user.list(folder);
    for (const std::string& path : own) test.user.read("top/" + path);
    test.world.run_for(2s);
  });
  CHECK(cost.origin_reads == own.size());
}

TEST_CASE("a prefetch does not wait for a vanished writer in a folder that nobody has asked for") {
  WorldOptions options = prefetching(Prefetch::automatic);
  options.client.write_back = WriteBack::data;
  Trees test(options);
  test.plant("top", kSmall);
  User writer(test.world, 1);
  writer.write(writer.open("top/d4/d4/f1"), 0, "delayed");
  writer.machine().path().cut(Cut::silent);
  const Cost cost = test.cost_of([&] {
    for (const char* folder : {"top", "top/d0", "top/d1", "top/d2", "top/d3", "top/d4", "top/d3/d3"})
      test.user.list(folder);
  });
  CHECK(cost.round_trips < 20);
}

TEST_CASE("a program that waits for a prefetch does not wait for a vanished writer of a file that it never names") {
  WorldOptions options = prefetching(Prefetch::automatic);
  options.client.write_back = WriteBack::data;
  Trees test(options);
  for (const char* top : {"first", "second"}) test.plant(top, kSmall);
  User writer(test.world, 1);
  writer.write(writer.open("second/d4/f1"), 0, "delayed");
  writer.machine().path().cut(Cut::silent);
  SECTION("in a folder below the one that it lists") {
    const Handle second = test.user.open("second");
    for (const char* folder : {"first", "first/d0", "first/d1", "first/d2"}) test.user.list(folder);
    CHECK(test.cost_of([&] { test.names_in(second); }).round_trips < 5);
  }
  SECTION("beside those that it opens") {
    const Cost cost = test.cost_of([&] {
      for (const char* path : {"second/d4/f2", "second/d4/f3", "second/d4/f4"}) test.user.open(path);
    });
    CHECK(cost.round_trips < 10);
  }
}

TEST_CASE("a listing has the attributes of every file, also of one that was just recalled") {
  Trees test(session(Model::delegation));
  test.plant("top", kSmall);
  test.user.list("top");
  User writer(test.world, 1);
  writer.write(writer.open("top/f1"), 0, "new");
  const ReaddirReply page = test.user.call(ReaddirArgs{.directory = test.user.open("top"), .plus = true});
  const auto is_described = [](const DirectoryEntry& entry) { return entry.attributes.has_value(); };
  CHECK(std::ranges::count_if(page.entries, is_described) == 25);
}

TEST_CASE("one small file deep in a tree moves little") {
  Trees test(session(any_model()));
  test.plant("top", kLarge);
  const Cost cost = test.cost_of([&] { test.user.read("top/d1/d2/d3/f4"); });
  CHECK(cost.origin_reads == 1);
  CHECK(cost.bytes < 32 * KiB);
}

TEST_CASE("prefetching backs off when reads are scattered", "[large]") {
  Trees test(session(Model::delegation));
  constexpr TreeShape kShape{2, 12, 40, 8 * KiB};  // 49 MiB.
  test.plant("top", kShape);
  std::mt19937 dice(1);
  const Duration pause = GENERATE(0ms, 500ms);
  CAPTURE(pause.count());
  const auto pick = [&dice](const char* kind, size_t choices) { return kind + std::to_string(dice() % choices); };
  constexpr size_t kReads = 200;
  const Cost cost = test.cost_of([&] {
    for (size_t count = 0; count < kReads; ++count) {
      std::string path = "top";
      for (size_t level = 0; level < kShape.levels; ++level) path += pick("/d", kShape.folders);
      test.user.read(path + pick("/f", kShape.files));
      test.world.run_for(pause);
    }
  });
  CHECK(cost.bytes < kShape.all_bytes() / 4);
}

TEST_CASE("a scan of one subtree leaves its siblings alone", "[large]") {
  Trees test(session(any_caching_model()));
  for (const char* top : {"all/before", "all/chosen", "all/later"}) test.plant(top, kSmall);
  const bool looks_around = GENERATE(false, true);
  CAPTURE(looks_around);
  if (looks_around) test.user.list("all");
  const Cost cost = test.scan("all/chosen");
  CHECK(cost.origin_reads == kSmall.all_files());
  if (!looks_around) CHECK(test.world.origin().calls("READDIRPLUS") <= 2 * kSmall.all_folders());
}

TEST_CASE("with prefetch: tree, listing a folder brings all that lies below it") {
  WorldOptions options = prefetching(Prefetch::tree, any_caching_model());
  options.path.bits_per_second = GENERATE(0, 2'000'000);
  Trees test(options);
  test.plant("top", kSmall);
  test.user.list("top");
  test.world.run_for(20s);
  CHECK(test.client.proxy().status().prefetched_bytes == kSmall.all_bytes());
  CHECK(test.scan("top").calls == 0);
}

TEST_CASE("with prefetch: none there are no bulk calls, and a file is still read ahead") {
  Trees test(prefetching(Prefetch::none, any_model()));
  test.world.tree().put("large", noise(8 * MiB, "large"));
  test.plant("top", {.levels = 1});
  test.scan("top");
  const Cost cost = test.cost_of([&] { test.user.read(test.user.open("large"), 64 * KiB); });
  CHECK(cost.round_trips < 20);
  CHECK(test.client.calls("TREE") + test.client.calls("FETCH") == 0);
  CHECK(test.client.proxy().status().prefetched_bytes == 0);
}

TEST_CASE("a cache that has lost its grants is revalidated in bulk, and no content is fetched again", "[large]") {
  const std::string cause = GENERATE("client restart", "server restart", "overflow");
  WorldOptions options = session(cause == "overflow" ? Model::polling : any_caching_model());
  CAPTURE(cause, options.server.terms.model);
  options.server.terms.polling.buffer = 2;
  Trees test(options);
  test.plant("top", kManyFiles);
  test.plant("busy", {.levels = 0});
  WarmProgress progress;
  REQUIRE(test.world.run(test.client.proxy().warm({kOwner, {"/"}}, &progress)));
  if (cause == "client restart") test.client.save_and_restart();
  if (cause == "server restart") test.world.server().save_and_restart();
  if (cause == "overflow") {
    User writer(test.world, 1);
    for (const char* path : {"busy/f0", "busy/f1", "busy/f2"}) writer.write(writer.open(path), 0, "new");
  }
  wait_out_promise(test.world);

  const Cost cost = test.scan("top");
  CHECK(cost.calls > 0);
  CHECK(cost.calls < 15);  // Five of them show that there is a scan.
  CHECK(cost.round_trips < 20);
  CHECK(cost.origin_reads == 0);
}

TEST_CASE("revalidation covers every page of a large folder before the reader comes to it", "[large]") {
  Trees test(session(Model::delegation));
  constexpr TreeShape kShape{1, 40, 400, 0};
  test.plant("top", kShape);
  WarmProgress progress;
  REQUIRE(test.world.run(test.client.proxy().warm({kOwner, {"/"}}, &progress)));
  test.client.save_and_restart();
  wait_out_promise(test.world);
  const Cost cost = test.scan("top", Wants::metadata);
  CHECK(cost.calls < kShape.all_files() / 1000);
}

WorldOptions two_writers(Prefetch mode) {
  WorldOptions options = prefetching(mode);
  options.client.write_back = WriteBack::data;
  options.client.flush_after = 30min;
  return options;
}

TEST_CASE("a prefetch makes no other client flush") {
  Trees test(two_writers(GENERATE(Prefetch::automatic, Prefetch::tree)));
  test.plant("top", {.levels = 0});
  User writer(test.world, 1);
  writer.create("top/draft", "unfinished");
  test.user.list("top");
  for (const char* path : {"top/f0", "top/f1", "top/f2"}) test.user.read(path);
  test.world.run_for(5s);
  REQUIRE(test.client.proxy().status().prefetched_bytes > 0);
  CHECK(test.world.tree().content("top/draft") == "");
  CHECK(test.user.read("top/draft") == "unfinished");
}

TEST_CASE("a prefetch leaves a file once another client begins to write it") {
  WorldOptions options = two_writers(Prefetch::tree);
  options.path.bits_per_second = kSlowLink;
  Trees test(options);
  test.plant("top", {.levels = 0, .files = 1, .size = 8 * MiB});
  test.world.client(1).options.prefetch = Prefetch::none;
  test.world.client(1).save_and_restart();
  User writer(test.world, 1);
  const Handle file = writer.open("top/f0");
  test.user.list("top");
  test.world.run_until([&] { return test.client.path().bytes_down() > MiB; });
  writer.write(file, 0, "first");
  writer.write(file, 7 * MiB, "delayed");
  test.world.run_for(20s);
  CHECK(writer.machine().proxy().status().dirty_files == 1);
  CHECK(test.client.path().bytes_down() < 4 * MiB);
  CHECK(test.user.read(file).substr(7 * MiB, 7) == "delayed");
}

TEST_CASE("what was prefetched for one user is not shown to another") {
  Trees test(prefetching(GENERATE(Prefetch::automatic, Prefetch::tree), any_model()));
  test.grow("top", {.levels = 1});
  test.chmod("top/d1", 0700);
  test.chmod("top/d2", 0711);
  test.chmod("top/d3/f7", 0600);
  test.world.run_for(3s);
  test.scan("top");
  REQUIRE(test.client.proxy().status().prefetched_bytes > 0);

  User stranger(test.world, 0, kStranger);
  const Handle closed = test.user.open("top/d1");
  const Handle unlisted = test.user.open("top/d2");
  const Handle secret = test.user.open("top/d3/f7");
  // The second time, the stranger's own prefetching has been at work.
  for (int round = 0; round < 2; ++round) {
    CHECK(stranger.call(LookupArgs{closed, "f0"}).status == Status::access);
    CHECK(stranger.call(LookupArgs{closed, "absent"}).status == Status::access);
    CHECK(stranger.call(ReaddirArgs{.directory = closed, .max_bytes = 8192}).status == Status::access);
    CHECK(stranger.call(ReaddirArgs{.directory = unlisted, .max_bytes = 8192}).status == Status::access);
    CHECK(stranger.call(ReadArgs{secret, 0, 100}).status == Status::access);
    for (const std::string folder : {"top", "top/d0", "top/d3", "top/d4"}) {
      stranger.list(folder);
      for (const char* name : {"/f0", "/f1"}) stranger.read(folder + name);
    }
  }
}

TEST_CASE("changes in the middle of a prefetch are seen") {
  WorldOptions options = prefetching(Prefetch::tree, any_model());
  options.path.bits_per_second = kSlowLink;
  Trees test(options);
  test.plant("top", {.levels = 1, .size = 16 * KiB});
  test.world.client(1).options.prefetch = Prefetch::none;
  test.world.client(1).save_and_restart();
  test.world.client(1).path().shape = {.round_trip = 1ms};
  User writer(test.world, 1);
  test.user.list("top");
  test.world.run_for(GENERATE(0ms, 30ms, 70ms, 400ms));
  REQUIRE(test.client.path().bytes_down() < MiB);
  for (const std::string folder : {"top", "top/d0", "top/d2", "top/d4"}) {
    writer.write(writer.open(folder + "/f1"), 100, "changed");
    writer.set(writer.open(folder + "/f2"), {.size = 5});
    writer.remove(folder + "/f3");
    writer.rename(folder + "/f4", folder + "/f5");
    writer.create(folder + "/new", "created");
  }
  writer.rename("top/d1", "top/d3/moved");
  if (options.server.terms.model == Model::polling) wait_out_promise(test.world);
  test.scan("top");
  CHECK(test.opens == 120 + 5 - 4);
  CHECK(test.user.sees("top/d2/new"));
  CHECK(!test.user.sees("top/d2/f3"));
}

TEST_CASE("a prefetch outlives a cut of the link") {
  WorldOptions options = prefetching(Prefetch::tree, any_model());
  options.path.bits_per_second = kSlowLink;
  Trees test(options);
  test.plant("top", kSmall);
  test.user.list("top");
  test.world.run_for(GENERATE(30ms, 400ms));
  test.client.path().cut(Cut::reset);
  test.world.run_for(GENERATE(1s, 10s));
  test.client.path().restore();
  test.scan("top");
  CHECK(test.opens == kSmall.all_files() + kSmall.all_folders() - 1);
}

TEST_CASE("a tree that is larger than the cache is not fetched over and over", "[large]") {
  WorldOptions options = prefetching(GENERATE(Prefetch::automatic, Prefetch::tree));
  options.client.cache_size = GENERATE(0, 300, 2048, 8192) * KiB;
  const Order order = GENERATE(Order::listed, Order::reversed);
  CAPTURE(options.client.prefetch, options.client.cache_size, order);
  Trees test(options);
  constexpr TreeShape kShape{.size = 16 * KiB};
  test.plant("top", kShape);
  const Cost cost = test.scan("top", Wants::contents, order);
  CHECK(cost.bytes < kShape.all_bytes() * 3 / 2);
  // Without prefetching, each file and each folder takes one.
  const bool has_room = options.client.cache_size == 8 * MiB && options.client.prefetch == Prefetch::automatic;
  CHECK(cost.round_trips < (has_room ? 0.3 : 1.2) * static_cast<double>(test.opens));
  CHECK(test.client.disk().used_bytes() <= std::max(options.client.cache_size, MiB));
}

}  // namespace
}  // namespace tailorfs::sim
