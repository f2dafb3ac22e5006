#pragma once

#include <fmt/format.h>

#include <cstdint>
#include <string>

#include "test/lab/sandbox.h"

namespace tailorfs::lab {

// An NFSv3 export on the loopback interface.
struct Endpoint {
  std::string path;
  uint16_t nfs_port = 0;
  uint16_t mount_port = 0;

  // As both libnfs and tailorfs read it.
  std::string url() const {
    return fmt::format("nfs://{}{}?nfsport={}&mountport={}", kLoopback, path, nfs_port, mount_port);
  }
};

}  // namespace tailorfs::lab
