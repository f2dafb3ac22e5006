#pragma once

#include <deque>

#include "common/base/lru.h"
#include "rpc/link/shared_trees.h"

namespace tailorfs {

// The latest changes that the session has made to the names in large folders. With them, a listing of an earlier
// version can be brought up to date instead of being read again. It does no I/O, and may forget anything.
class FolderChanges {
 public:
  // The folder is large, whatever its size says.
  void watch(const Handle& folder);
  // One change has made these edits, and nothing else lies between the two sides of `wcc`.
  void note(const Handle& folder, const Wcc& wcc, std::vector<link::NameEdit> edits);
  // The last edit of each name. Nothing unless every change between the two versions is known.
  std::optional<std::vector<link::NameEdit>> between(const Handle& folder, Version from, Version to);

 private:
  static constexpr size_t kEditsKept = 32768;

  struct Step {
    Version from;
    Version to;
    std::vector<link::NameEdit> edits;
  };
  using Steps = std::deque<Step>;  // Each starts where the one before it ends.

  Lru<Handle, Steps> folders_{kEditsKept};
};

}  // namespace tailorfs
