#pragma once

#include <sys/types.h>

#include <vector>

#include "common/async/runtime.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// Decides which of the kernel's writes from one file's shared mappings are answered only once they are stable.
//
// A mapping may outlive its descriptor. No close then follows its writes, and all that `munmap` and `exit` wait for is
// our answers to them. So after a close, those answers wait as a close does.
//
// But the kernel also writes pages in order to drop them, as for a recall or a new mtime. It then sends one at a time,
// in ascending order, so each wait would add a round trip. Such a series is answered at once after its first few.
class PageOuts {
 public:
  void note_open(pid_t thread);
  void note_close(pid_t thread);
  // A program's own syncs may come in such a series too.
  void note_sync() { series_ = 0; }

  // Says whether the answer should wait. Then `note_answer` follows.
  bool begin(ByteRange range, Instant now);
  void note_answer(Instant now);

  // The threads that have opened or closed the file, one of which is likely to be waiting.
  const std::vector<pid_t>& users() const { return users_; }
  // Whether the latest was answered at once for being in a series.
  bool is_in_series() const { return was_closed_ && series_ > kSeriesThatWaits; }

 private:
  static constexpr uint64_t kSeriesThatWaits = 3;
  static constexpr size_t kMostUsers = 32;
  static constexpr Duration kLongestGap = 100ms;

  std::vector<pid_t> users_;
  bool was_closed_ = false;
  uint64_t waiting_ = 0;
  uint64_t series_ = 0;  // Single pages so far.
  uint64_t end_ = 0;
  Instant answered_;
};

}  // namespace tailorfs
