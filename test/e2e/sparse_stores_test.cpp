// Whole-file stores of files that are nearly all holes.
#include <fcntl.h>

#include <filesystem>

#include "common/base/unique_fd.h"
#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("whole-file: a sparse file of a terabyte replaces another without a walk over its holes") {
  constexpr off_t kSize = 1024 * GiB;
  Session session(each_origin("whole-file"));
  const auto store = [&](const std::string& path, off_t offset, std::string_view data) {
    UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644));
    REQUIRE(pwrite(file.get(), data.data(), data.size(), offset) == std::ssize(data));
    REQUIRE(ftruncate(file.get(), kSize) == 0);
    REQUIRE(close(file.release()) == 0);
  };
  store(session.at_origin("image"), kSize / 4, "old");
  const Mount& mount = session.add_mount();
  store(mount / "image", kSize / 2, "new");

  const UniqueFd stored(open(session.at_origin("image").c_str(), O_RDONLY | O_CLOEXEC));
  const auto data_at = [&](off_t offset) {
    std::string data(3, '?');
    REQUIRE(pread(stored.get(), data.data(), data.size(), offset) == std::ssize(data));
    return data;
  };
  CHECK(data_at(kSize / 4) == std::string(3, 0));
  CHECK(data_at(kSize / 2) == "new");
  CHECK(std::filesystem::file_size(session.at_origin("image")) == kSize);
}

}  // namespace
}  // namespace tailorfs::lab
