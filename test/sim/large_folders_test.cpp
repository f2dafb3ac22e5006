// Listings of large folders that others change.
#include <fmt/format.h>

#include "rpc/link/shared_trees.h"
#include "test/sim/random/faults.h"
#include "test/sim/raw_client.h"
#include "test/sim/tree_scenario.h"

namespace tailorfs::sim {
namespace {

struct LargeFolder : Trees {
  LargeFolder(const WorldOptions& options, size_t names) : Trees(options) {
    plant("large", {.levels = 0, .files = names, .size = 0});
  }

  void check_listing() {
    const std::set<std::string> listed = user.list("large");
    REQUIRE((listed == world.tree().names_in("large")));
  }

  Task<void> add_forever(Handle folder, size_t* added) {
    for (const Caller caller{kOwner};; ++*added) {
      const CreateArgs create{folder, fmt::format("added{}", *added), FileType::regular, {.mode = 0644}};
      std::ignore = co_await other.machine().mount().call(caller, create);
      co_await world.runtime().sleep(100ms);
    }
  }

  User other{world, 1};
};

TEST_CASE("a few changes in a large folder do not wait for its listing, and many are delayed in the end", "[large]") {
  WorldOptions options = session(Model::delegation);
  options.client.write_back = WriteBack::until_sync;
  LargeFolder test(options, 8000);
  size_t made = 0;
  const auto add = [&](size_t names) {
    return test.cost_of([&] {
      for (const size_t end = made + names; made < end; ++made) test.user.create(fmt::format("large/added{}", made));
    });
  };
  CHECK(add(5).bytes < 50 * KiB);
  add(50);
  CHECK(add(50).round_trips < 2);
}

TEST_CASE("removing a folder of more names than one plan looks at takes a few round trips, in any order", "[large]") {
  WorldOptions options = session(Model::delegation);
  options.client.write_back = WriteBack::until_sync;
  constexpr size_t kNames = 20'000;
  LargeFolder test(options, kNames);
  test.check_listing();
  for (size_t name = 0; name < kNames && test.client.calls("TAKE") < 50; ++name)
    test.user.remove(fmt::format("large/f{}", name));
  CHECK(test.client.calls("TAKE") < 20);
}

TEST_CASE("removing many names from a large folder that is not listed costs no round trips in the end", "[large]") {
  WorldOptions options = session(Model::delegation);
  options.client.write_back = WriteBack::until_sync;
  LargeFolder test(options, 8000);
  if (const bool has_reader = GENERATE(false, true); has_reader) test.other.list("large");
  size_t name = 0;
  const auto remove = [&](size_t names) {
    return test.cost_of([&] {
      for (const size_t end = name + names; name < end; ++name) test.user.remove(fmt::format("large/f{}", name));
    });
  };
  remove(100);
  CHECK(remove(200).round_trips < 20);
}

TEST_CASE("listing a large folder again after another client's changes costs only those changes", "[large]") {
  WorldOptions options = session(GENERATE(Model::delegation, Model::polling));
  if (options.server.terms.model == Model::delegation && GENERATE(false, true))
    options.client.write_back = WriteBack::until_sync;
  LargeFolder test(options, 4000);
  const Cost first = test.cost_of([&] { test.check_listing(); });
  const uint64_t origin_listings = test.world.origin().calls("READDIRPLUS");
  CHECK(!test.user.sees("large/absent"));

  test.other.create("large/added");
  test.other.remove("large/f1");
  test.other.rename("large/f2", "large/f3");
  test.other.write(test.other.open("large/f4"), 0, "longer");
  wait_out_promise(test.world);
  const Cost second = test.cost_of([&] { test.check_listing(); });
  CHECK(second.bytes < first.bytes / 100);
  CHECK(second.round_trips < 8);
  CHECK(test.world.origin().calls("READDIRPLUS") == origin_listings);

  const Cost third = test.cost_of([&] {
    CHECK(test.user.sees("large/added"));
    CHECK(test.user.sees("large/f5"));
    CHECK(!test.user.sees("large/f2"));
    CHECK(!test.user.sees("large/absent"));
    CHECK(test.user.stat(test.user.open("large/f4")).size == 6);
  });
  CHECK(third.calls == 0);
}

TEST_CASE("a large folder is listed again when the server does not know all that has changed") {
  LargeFolder test(session(Model::delegation), 600);
  test.check_listing();
  test.other.create("large/before");
  if (GENERATE(false, true)) {
    test.world.server().crash_and_restart();
  } else {
    test.world.tree().put("large/direct", "");
    test.world.run_for(1s);
  }
  test.other.create("large/after");
  test.check_listing();
  CHECK(test.client.calls("CHANGES") > 0);
}

TEST_CASE("the changes of a large folder are told only to those who may list it") {
  LargeFolder test(session(Model::delegation), 300);
  test.chmod("large", 0711);
  test.world.run_for(1min);
  test.check_listing();
  const Handle folder = test.other.open("large");
  const Version before = test.other.stat(folder).version;
  test.other.create("large/secret");
  const link::ChangesArgs args{folder, before, test.other.stat(folder).version};
  RawClient asker(test.world, test.client.options.server);
  CHECK(asker.call(args).edits.size() == 1);
  CHECK(asker.call(args, kStranger).status == Status::access);
}

TEST_CASE("a large folder that another client keeps adding to is listed in about the usual time", "[large]") {
  const auto listing = [](bool is_disturbed) {
    WorldOptions options = session(Model::delegation);
    options.path.bits_per_second = 4'000'000;
    LargeFolder test(options, 15'000);
    const Handle folder = test.other.open("large");
    size_t added = 0;
    Scope adding;
    if (is_disturbed) adding.spawn(test.add_forever(folder, &added));
    const Cost cost = test.cost_of([&] {
      const std::set<std::string> names = test.user.list("large", 4 * KiB);
      CHECK(std::ranges::count_if(names, [](const std::string& name) { return name[0] == 'f'; }) == 15'000);
      CHECK((added >= 3) == is_disturbed);
      adding.cancel();
    });
    test.check_listing();
    return cost;
  };
  const Cost quiet = listing(false);
  const Cost disturbed = listing(true);
  CHECK(disturbed.round_trips < 1.5 * quiet.round_trips);
  CHECK(disturbed.bytes < quiet.bytes * 5 / 4);
}

TEST_CASE("random changes to a large folder always show in the next listing and lookup of each client") {
  WorldOptions options = session(Model::delegation, 3);
  options.seed = GENERATE(range(1, 5));
  options.server.terms.delegation.lease = 20min;
  options.client.write_back = options.seed % 2 == 0 ? WriteBack::all : WriteBack::none;
  options.origin.fickle = options.seed > 2;
  LargeFolder test(options, 300);
  VirtualRuntime& dice = test.world.runtime();
  std::set<std::string> names = test.world.tree().names_in("large");
  Scope episodes;
  Scope faults;
  faults.spawn(strike_forever(&test.world, 10s, &episodes));
  for (int step = 0; step < 120; ++step) {
    User user(test.world, dice.below(3));
    const std::string name = fmt::format("f{}", 290 + dice.below(20));
    const std::string other = fmt::format("f{}", 290 + dice.below(20));
    REQUIRE(user.sees("large/" + name) == names.contains(name));
    if (dice.one_in(3)) {
      REQUIRE((user.list("large", 4 * KiB) == names));
    } else if (names.insert(name).second) {
      user.create("large/" + name);
    } else if (names.erase(name); name != other && dice.one_in(2)) {
      user.rename("large/" + name, "large/" + other);
      names.insert(other);
    } else {
      user.remove("large/" + name);
    }
  }
}

}  // namespace
}  // namespace tailorfs::sim
