// Names that LOOKUP finds and no listing has, such as those of snapshots.
#include <fmt/format.h>

#include "test/sim/holding.h"

namespace tailorfs::sim {
namespace {

WorldOptions hiding(const std::string& name, WorldOptions options = delaying_names()) {
  options.quirks.unlisted = {name};
  return options;
}

Model each_of_four_models() {
  return GENERATE(Model::close_to_open, Model::polling, Model::delegation, Model::whole_file);
}

// As a path's folders are looked up on FUSE: from the cache, in every model.
LookupReply browse_name(User& user, World& world, const Handle& folder, const std::string& name) {
  return world.run(user.machine().proxy().files().lookup({kOwner}, {folder, name}, Use::browse));
}

TEST_CASE("a folder of snapshots can be entered before and after a listing, and is never listed") {
  const std::string name = GENERATE(".zfs", ".snapshot", ".snap", ".snapshots", "~snapshot", ".ckpt");
  WorldOptions options = hiding(name, session(each_of_four_models()));
  options.quirks.unlisted_are_mounts = name.size() % 2 == 0;
  World world(options);
  world.tree().put(name + "/daily/file", "before");
  put_old(world, "file", "now");
  User lister(world, 0);
  User looker(world, 1);
  const std::set<std::string> listed{"file"};

  CHECK(lister.list("") == listed);
  for (User* user : {&lister, &looker}) {
    REQUIRE(browse_name(*user, world, user->root(), name).ok());
    CHECK(user->read(name + "/daily/file") == "before");
    CHECK(user->list(name) == std::set<std::string>{"daily"});
    CHECK(user->list("") == listed);
    CHECK(user->list("") == listed);
    CHECK(browse_name(*user, world, user->root(), name).ok());
  }
}

TEST_CASE("after a listing, only a name that may be unlisted costs a call, and only once") {
  World world(hiding(".zfs", session(Model::delegation)));
  put_old(world, "file", "now");
  User user(world, 0);
  user.list("");
  const uint64_t calls = world.client(0).file_calls();
  for (const char* name : {"missing", ".git", ".gitignore", ".file.swp", "snapshot", ".a.snap.Xy12", "#notes#"})
    CHECK(!user.sees(name));
  CHECK(world.client(0).file_calls() == calls);
  for (int i = 0; i < 20; ++i) CHECK(!user.sees(".snapshot"));
  CHECK(world.client(0).file_calls() == calls + 1);
}

TEST_CASE("any name that has once been found outside a listing is looked for in other folders too") {
  World world(hiding("attic", session(Model::delegation)));
  world.tree().put("one/attic/file", "one");
  put_old(world, "two/attic/file", "two");
  User user(world, 0);
  CHECK(user.read("one/attic/file") == "one");
  for (int i = 0; i < 2; ++i) CHECK(user.list("one").empty());
  CHECK(user.list("two").empty());
  CHECK(user.read("two/attic/file") == "two");
}

TEST_CASE("no change is foretold of an unlisted name, or below one") {
  WorldOptions options = hiding(".snap");
  options.quirks.unlisted_are_mounts = GENERATE(false, true);
  Holding test(options);
  test.world.tree().put("work/held/.snap/old/file", "before");
  test.world.run_for(1min);
  test.make_folder("work/held/first");
  test.make_folder("work/held/second");
  REQUIRE(test.client.proxy().status().dirty_names > 0);
  const Handle held = test.maker.open("work/held");

  CHECK(test.maker.call(CreateArgs{held, ".snap", FileType::directory, {.mode = 0755}}).status == Status::exists);
  CHECK(test.maker.call(RenameArgs{held, "first", held, ".snap"}).status == Status::not_empty);
  // On CephFS and ZFS, this takes a snapshot, which is full at once.
  for (const std::string name : {"monday", "tuesday", "friday"}) {
    test.make_folder("work/held/.snap/" + name);
    CHECK(test.world.tree().find("work/held/.snap/" + name));
    test.world.run_for(1s);
  }
  const uint64_t listings = test.client.calls("READDIRPLUS");
  test.make_folder("work/held/.snap/sunday");
  test.maker.list("work/held/.snap/sunday");
  CHECK(test.client.calls("READDIRPLUS") > listings);
  CHECK(test.maker.list("work/held") == std::set<std::string>{"first", "second"});
  CHECK(test.flush());
}

TEST_CASE("warming a folder leaves its snapshots alone") {
  World world(hiding(".snapshot", session(Model::delegation)));
  world.tree().put(".snapshot/daily/file", "before");
  put_old(world, "file", "now");
  User user(world, 0);
  CHECK(user.sees(".snapshot"));
  WarmProgress progress;
  const WarmRequest request{kOwner, {""}};
  CHECK(world.run(world.client(0).proxy().warm(request, &progress)));
  CHECK(progress.files_found == 1);
}

}  // namespace
}  // namespace tailorfs::sim
