#pragma once

#include <sys/mman.h>

#include "common/base/unique_fd.h"
#include "sessions/os/small_file.h"

namespace tailorfs::fuzz {

// For a parser that wants a path.
class InputFile {
 public:
  explicit InputFile(std::string_view bytes) {
    check(file_ && write_all(file_.get(), bytes), "there is memory for the file");
  }
  std::string path() const { return "/proc/self/fd/" + std::to_string(file_.get()); }

 private:
  UniqueFd file_{memfd_create("input", MFD_CLOEXEC)};
};

}  // namespace tailorfs::fuzz
