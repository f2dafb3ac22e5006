#include "proxy-client/front/fuse/descriptors.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include <future>

#include "common/base/unique_fd.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"
#include "test/unit/fuse_files.h"

namespace tailorfs::test {
namespace {

uint64_t inode_number_at(const std::string& path) {
  struct stat status{};
  REQUIRE(stat(path.c_str(), &status) == 0);
  return status.st_ino;
}

TEST_CASE("a writable descriptor is found where fdinfo names no inode, as on Linux 5.10") {
  const TempDir files;
  const TempDir proc;
  put(files / "held", "");
  put(files / "other", "");
  std::filesystem::create_directories(proc / "77/fdinfo");
  std::filesystem::create_directories(proc / "77/fd");
  put(proc / "77/fdinfo/1", "pos:\t0\nflags:\t0100001\nmnt_id:\t42\n");
  std::filesystem::create_symlink(files / "held", proc / "77/fd/1");

  const auto is_found = [&](uint64_t mount_id, uint64_t file_id) {
    // Only this thread sees the older /proc.
    return std::async(std::launch::async,
                      [&]() -> std::optional<bool> {
                        if (unshare(CLONE_NEWNS) != 0 ||
                            mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0 ||
                            mount(proc.path().c_str(), "/proc", nullptr, MS_BIND, nullptr) != 0) {
                          return std::nullopt;
                        }
                        return has_writable_descriptor(77, mount_id, file_id);
                      })
        .get();
  };
  CHECK(is_found(42, inode_number_at(files / "held")) == true);
  CHECK(is_found(42, inode_number_at(files / "other")) == false);
  CHECK(is_found(43, inode_number_at(files / "held")) == false);
}

}  // namespace
}  // namespace tailorfs::test
