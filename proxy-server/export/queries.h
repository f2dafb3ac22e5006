#pragma once

#include "proxy-server/export/inspector.h"
#include "rpc/fs/walk.h"

namespace tailorfs {

// The operations that change nothing, but for READDIR. Each reply's attributes belong to its data.
class Queries {
 public:
  Queries(Handles& origin, Inspector& inspector) : origin_(origin), inspector_(inspector) {}

  Task<FileReply> serve(Caller caller, GetattrArgs args);
  Task<AccessReply> serve(Caller caller, AccessArgs args);
  Task<LookupReply> serve(Caller caller, LookupArgs args);
  template <OneOf<ReadlinkArgs, ReadArgs, FsstatArgs, FsinfoArgs, PathconfArgs> Args>
  Task<typename Args::Reply> serve(Caller caller, Args args);

 private:
  Handles& origin_;
  Inspector& inspector_;
};

}  // namespace tailorfs
