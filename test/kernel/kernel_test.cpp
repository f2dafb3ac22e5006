#include <cstdlib>

#include "test/support/catch.h"

namespace tailorfs::test {
namespace {

// One case runs them all, because a boot costs more than most scenarios do. run.sh names those that fail.
TEST_CASE("every scenario holds with the Linux client in front and knfsd behind") {
  setenv("top", TAILORFS_SOURCE_DIR, 1);
  setenv("program", TAILORFS_PROGRAM, 1);
  setenv("GUEST_TIMEOUT", "1500", 0);
  CHECK(std::system(R"(cd "$top" && exec netem/guest test/kernel/run.sh "$program" test/kernel/scenarios/*.sh)") == 0);
}

}  // namespace
}  // namespace tailorfs::test
