#pragma once

#include "proxy-client/front/fuse/kernel_view.h"

namespace tailorfs {

// The requests that set and test locks. The kernel keeps none of those for a mount that takes them.
class FuseLocks : public FuseHandlers {
 public:
  using FuseHandlers::FuseHandlers;

  Task<Errno> test(FuseRequest& request, FuseNode node, OpenFile* open, uint64_t owner, struct flock wanted);
  Task<Errno> set_range(FuseRequest& request, FuseNode node, OpenFile* open, uint64_t owner, struct flock wanted,
                        bool waits);
  Task<Errno> set_file(FuseRequest& request, FuseNode node, OpenFile* open, int operation);

 private:
  Task<Errno> set(FuseRequest& request, FuseNode node, OpenFile* open, Lock lock, bool waits);
  Task<Errno> try_to_set(FuseRequest& request, OpenFile* open, Lock lock, bool waits);
  size_t closed_holders(const OpenFile& asker);
  Task<void> until_given_up(FuseRequest* request, bool waits, const bool* is_blocked, Condition* blocked);
};

}  // namespace tailorfs
