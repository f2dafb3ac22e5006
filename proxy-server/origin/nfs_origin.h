#pragma once

#include <memory>
#include <string>

#include "common/network.h"
#include "rpc/file_system.h"

namespace tailorfs {

// nfs://HOST/PATH, with ?nfsport=N&mountport=N where rpcbind is not to be asked.
struct NfsUrl {
  std::string host;
  std::string path;
  uint16_t nfs_port = 0;
  uint16_t mount_port = 0;

  static Result<NfsUrl> parse(std::string_view text);
};

// Mounts an NFSv3 server, or says in one line why not and what to do. From then on it reconnects by itself, and calls
// wait meanwhile. A NotIdempotent call that a lost connection leaves in doubt answers Status::interrupted, once the
// server is back. The write verifier changes with each connection, because a server that restarts within a second may
// keep its own.
Task<Result<std::unique_ptr<FileSystem>>> open_nfs_origin(Runtime& runtime, Network& network, NfsUrl url);

}  // namespace tailorfs
