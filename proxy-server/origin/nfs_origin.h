#pragma once

#include <memory>

#include "common/net/network.h"
#include "proxy-server/origin/nfs_url.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

// Mounts an NFSv3 server, or says in one line why not and what to do. From then on it reconnects by itself, and calls
// wait meanwhile. A NotIdempotent call that a lost connection leaves in doubt answers Status::interrupted, once the
// server is back. The write verifier changes with each connection, because a server that restarts within a second may
// keep its own.
Task<Result<std::unique_ptr<FileSystem>>> open_nfs_origin(Runtime& runtime, Network& network, NfsUrl url);

}  // namespace tailorfs
