#pragma once

#include "proxy-client/cache/metadata_cache.h"
#include "rpc/fs/walk.h"

namespace tailorfs {

// The large folders that a reply shows in a later version than the cache has. Taking in the reply would drop all their
// cached names, so the server is first asked which of them have changed.
class FolderGaps {
 public:
  FolderGaps(Link& link, MetadataCache& metadata) : link_(link), metadata_(metadata) {}

  template <class Args>
  void find(const Args& args, const typename Args::Reply& reply) {
    // The caller itself follows the change that it has made.
    for_each_wcc(args, reply, [&](const Handle& file, const Wcc& wcc) {
      if (wcc.after) note(file, *wcc.after, wcc.before ? wcc.before->version : wcc.after->version);
    });
    for_each_plain_attributes(args, reply,
                              [&](const Handle& file, const Attributes& now) { note(file, now, now.version); });
  }
  bool empty() const { return gaps_.empty(); }
  // The cache must take in the reply next, before any wait.
  Task<void> close(Caller caller);

 private:
  void note(const Handle& file, const Attributes& now, Version wanted);

  Link& link_;
  MetadataCache& metadata_;
  std::vector<link::ChangesArgs> gaps_;
};

}  // namespace tailorfs
