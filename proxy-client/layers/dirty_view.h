#pragma once

#include "proxy-client/fetch/cached_files.h"
#include "proxy-client/pending/data/data_flusher.h"

namespace tailorfs {

// Shows files as programs on this machine must see them: the cache, with the delayed content laid over it.
class DirtyView {
 public:
  struct Parts {
    Runtime& runtime;
    CachedFiles& cache;
    DirtyFiles& dirty;
    DataFlusher& flusher;
  };

  explicit DirtyView(Parts parts) : parts_(parts) {}

  // Serves a call from the cache, and lays the delayed changes over its attributes.
  template <class Args, class... Extra>
  Task<typename Args::Reply> pass(Caller caller, Args args, Extra... extra);
  Task<ReadReply> read(Caller caller, ReadArgs args);
  // Gives the file if the origin's state is not one that our own work explains.
  DirtyFiles::Pointer overlay(const Handle& file, Attributes& attributes);

 private:
  Task<ReadReply> read_dirty(Caller caller, ReadArgs args, Attributes attributes, DirtyFiles::Pointer file);

  Parts parts_;
};

}  // namespace tailorfs
