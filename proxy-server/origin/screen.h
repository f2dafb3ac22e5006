#pragma once

#include "rpc/fs/listing.h"
#include "rpc/fs/walk.h"

namespace tailorfs {

// Why no origin can do what `args` asks, or `ok`.
template <class Args>
Status screen(const Args& args) {
  Status status = Status::ok;
  for_each_name(args, [&](const Handle& /*directory*/, const std::string& name) {
    if (status == Status::ok) status = check_name(name);
  });
  if constexpr (OneOf<Args, CreateArgs>) {
    if (args.type < FileType::regular || args.type > FileType::fifo) return Status::bad_type;
    if (args.target.size() >= kMaxPathLength) return Status::name_too_long;
    if (args.target.find('\0') != std::string::npos) return Status::invalid;
  }
  return status;
}

}  // namespace tailorfs
