#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "common/base/result.h"

namespace tailorfs {

// nfs://HOST/PATH, with ?nfsport=N&mountport=N where rpcbind is not to be asked. HOST:N says the same as nfsport=N.
struct NfsUrl {
  std::string host;
  std::string path;
  uint16_t nfs_port = 0;
  uint16_t mount_port = 0;

  static Result<NfsUrl> parse(std::string_view text);
};

}  // namespace tailorfs
