#pragma once

#include <functional>
#include <string>

#include "common/net/network.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

struct NfsFrontOptions {
  std::string export_path;  // "/<session>".
  ClientId client = ClientId::none;
  // AUTH_SYS proves nothing, so this decides whose credentials are believed. The error is logged.
  std::function<Result<void>(const Stream&)> admit;
};

// Serves NFSv3 and MOUNT on one port, until it is cancelled.
Task<void> serve_nfs(Runtime& runtime, Listener& listener, FileSystem& files, NfsFrontOptions options);

}  // namespace tailorfs
