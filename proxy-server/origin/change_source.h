#pragma once

#include <vector>

#include "common/async/task.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// What an origin may offer besides FileSystem: word of changes that others make to the files that it has served. It
// may miss some, and may name files that have not changed.
class ChangeSource {
 public:
  struct Changes {
    std::vector<Handle> touched;
    // Others have removed, replaced or moved these. Finding out which may cost the origin dearly.
    std::vector<Handle> displaced;
  };

  virtual ~ChangeSource() = default;

  // Waits for changes that are older than a tick of the origin's clock, and gives a bounded number, perhaps none.
  // Nothing is watched before the first call. One call at a time.
  virtual Task<Changes> next_changes() = 0;
};

}  // namespace tailorfs
