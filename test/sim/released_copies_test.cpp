// Whole-file sessions: stores that begin at a release, for which no program waits.
#include <cerrno>

#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

// "fresh" was written through a mapping after its close, and its release has just begun to store it.
struct Unmapped {
  Unmapped() {
    put_old(world, "file", "old");
    put_old(world, "fresh", "");
    file = user.open("file");
    fresh = user.open("fresh");
    OpenFile* open = world.run(files.open(caller, fresh, true));
    REQUIRE(world.run(files.start(*open, O_RDWR)) == 0);
    REQUIRE(files.write(*open, 0, content) == 0);
    files.release(*open);
  }

  World world{session(Model::whole_file)};
  User user{world, 0};
  OpenFiles files{world.runtime(), world.client(0).proxy().files(), [](const Handle&, const Wcc&) {}};
  const Caller caller{kOwner};
  const std::string content = pattern(MiB);
  Handle file;
  Handle fresh;
};

TEST_CASE_METHOD(Unmapped, "whole-file: a time that is set during a release's store is stored too") {
  const WallTime mtime = world.runtime().wall_time() - 1h;
  const SetattrArgs touch{fresh, {.mtime = {NewTime::How::given, mtime}}};
  REQUIRE(world.run(files.setattr(caller, touch)));
  CHECK(User(world, 1).stat(fresh).mtime == mtime);
  CHECK(world.run(files.close_all()));
  CHECK(world.run(world.client(0).proxy().flush()));
  Program(world, 1).write_file("fresh", "later");
  CHECK(same(user.read("fresh"), "later"));
}

TEST_CASE_METHOD(Unmapped, "whole-file: a rename over a file waits for a release's store") {
  const RenameArgs replace{user.root(), "fresh", user.root(), "file"};
  const bool is_refused = GENERATE(false, true);
  world.tree().set_full(is_refused);
  CHECK(world.run(files.rename(caller, replace, fresh, file)) == (is_refused ? ENOSPC : 0));
  CHECK(same(world.tree().content("file").value(), is_refused ? "old" : content));
}

TEST_CASE_METHOD(Unmapped, "whole-file: a set-user-ID bit waits for a release's store, which would clear it") {
  const SetattrArgs chmod{fresh, {.mode = 04755}};
  REQUIRE(world.run(files.setattr(caller, chmod)));
  CHECK(same(world.tree().content("fresh").value(), content));
}

}  // namespace
}  // namespace tailorfs::sim
