// Opens that were made before a file's delayed changes became a conflict.
#include <cerrno>

#include "proxy-client/front/posix/open_files.h"
#include "test/sim/delayed.h"

namespace tailorfs::sim {
namespace {

// `older` has "file" open. Its client is cut off, and does not know yet that another writer has won.
struct Losing : Delayed {
  Losing() {
    put_old(world, "whole", "whole");
    whole = writer.open("whole");
    older = world.run(files.open(caller, file, true));
    client.path().cut(Cut::reset);
    other.write(other.open("file"), 0, "won");
  }

  Task<Errno> rename_over_whole() {
    return files.rename(caller, {writer.root(), "file", writer.root(), "whole"}, file, whole);
  }

  OpenFiles files{world.runtime(), client.proxy().files(), [](const Handle&, const Wcc&) {}};
  const Caller caller{kOwner};
  Handle whole;
  OpenFile* older = nullptr;
};

TEST_CASE_METHOD(Losing, "a new open does not let through a change that was waiting when the conflict was found") {
  const bool renames = GENERATE(false, true);
  const auto changing = world.begin(renames ? rename_over_whole() : files.resize(*older, 1));
  world.run_for(1s);
  client.path().restore();
  world.run_until([&] { return client.proxy().files().errors().has_fence(file); });
  OpenFile* newer = world.run(files.open(caller, file, true));
  CHECK(world.finish(changing) == EIO);
  CHECK(world.tree().content("file").value_or("gone") == "won");
  CHECK(world.tree().content("whole").value() == "whole");

  CHECK(files.write(*newer, 3, " and more") == 0);
  CHECK(world.run(files.sync(*newer)) == 0);
}

TEST_CASE_METHOD(Losing, "an open from before a conflict stays stopped when a rename has had the error") {
  if (GENERATE(false, true)) world.run(files.open(caller, whole, false));
  client.path().restore();
  REQUIRE(world.run(rename_over_whole()) == EIO);
  world.run_for(1s);
  CHECK(files.write(*older, 0, "x") == EIO);
  CHECK(world.run(files.sync(*older)) == EIO);
  CHECK(other.read("file") == "won");
}

}  // namespace
}  // namespace tailorfs::sim
