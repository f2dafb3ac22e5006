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
  REQUIRE(world.run(files.setattr(caller, touch)).ok());
  CHECK(User(world, 1).stat(fresh).mtime == mtime);
  CHECK(world.run(files.close_all()));
  CHECK(world.run(world.client(0).proxy().flush()));
  Program(world, 1).write_file("fresh", "later");
  CHECK(same(user.read("fresh"), "later"));
}

}  // namespace
}  // namespace tailorfs::sim
