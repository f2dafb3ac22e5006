#include "test/support/temp_dir.h"

#include <cstdlib>
#include <filesystem>

#include "common/base/check.h"

namespace tailorfs::test {

TempDir::TempDir() : path_(std::filesystem::temp_directory_path() / "tailorfs-XXXXXX") {
  check(mkdtemp(path_.data()) != nullptr, "a temporary folder can be made");
}

TempDir::~TempDir() {
  std::error_code ignored;
  std::filesystem::remove_all(path_, ignored);
}

}  // namespace tailorfs::test
