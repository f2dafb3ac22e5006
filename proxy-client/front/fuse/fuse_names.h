#pragma once

#include "proxy-client/front/fuse/kernel_view.h"

namespace tailorfs {

// The requests that look up, list and change names.
class FuseNames : public FuseHandlers {
 public:
  using FuseHandlers::FuseHandlers;

  Task<Errno> lookup(FuseRequest& request, FuseNode directory, std::string name);
  Task<Errno> make(FuseRequest& request, FuseNode directory, CreateArgs args);
  Task<Errno> link(FuseRequest& request, FuseNode directory, std::string name, FuseNode linked);
  Task<Errno> remove(FuseRequest& request, FuseNode directory, std::string name, bool is_directory);
  Task<Errno> rename(FuseRequest& request, FuseNode from, std::string from_name, FuseNode to, std::string to_name);
  Task<Errno> readdir(FuseRequest& request, FuseNode directory, size_t size, off_t cookie);

 private:
  Errno answer_entry(FuseRequest& request, const fuse_entry_param& entry);
};

}  // namespace tailorfs
