#pragma once

#include <fmt/format.h>
#include <sys/mount.h>

#include "test/lab/sandbox.h"

namespace tailorfs::lab {

// A file system that is easy to fill. It ends with the sandbox.
class SmallDisk {
 public:
  explicit SmallDisk(uint64_t size) : path_(scratch_folder("disk")) { set_up(size, 0); }

  const std::string& path() const { return path_; }
  void resize(uint64_t size) { set_up(size, MS_REMOUNT); }

 private:
  void set_up(uint64_t size, unsigned flags) {
    const std::string options = fmt::format("size={},mode=700", size);
    check_call(mount("small", path_.c_str(), "tmpfs", flags, options.c_str()), "mounting a tmpfs");
  }

  std::string path_;
};

}  // namespace tailorfs::lab
