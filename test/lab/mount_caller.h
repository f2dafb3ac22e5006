#pragma once

#include <string>
#include <vector>

#include "test/lab/rpc_connection.h"

namespace tailorfs::lab {

using FileHandle = std::string;

// The six procedures of MOUNT version 3.
class MountCaller {
 public:
  struct Mounted {
    int status = 0;  // Zero, or a number that NFSv3's statuses share.
    FileHandle root;
    std::vector<int> flavours;
  };

  explicit MountCaller(uint16_t port) : connection_(port, 0) {}

  // Tries once, so it tells whether the port serves this caller.
  Result<void> null();
  Mounted mount(std::string path);
  // The paths that the server takes to be mounted.
  std::vector<std::string> dump();
  void unmount(std::string path);
  void unmount_all();
  std::vector<std::string> exports();

 private:
  RpcConnection connection_;
};

}  // namespace tailorfs::lab
