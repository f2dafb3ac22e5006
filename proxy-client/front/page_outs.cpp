#include "proxy-client/front/page_outs.h"

#include <unistd.h>

namespace tailorfs {

void PageOuts::note_close(pid_t thread) {
  // The kernel names no thread that is outside our pid namespace.
  closer_ = thread == 0 ? -1 : thread;
  series_ = 0;
}

bool PageOuts::begin(ByteRange range, Instant now) {
  const bool is_single = waiting_ == 0 && range.size() <= static_cast<uint64_t>(getpagesize());
  if (!is_single || range.begin < end_ || now > answered_ + kLongestGap) series_ = 0;
  if (is_single) ++series_;
  end_ = range.end;
  answered_ = now;
  const bool waits = closer_ != 0 && !is_in_series();
  if (waits) ++waiting_;
  return waits;
}

void PageOuts::note_answer(Instant now) {
  if (waiting_ > 0) --waiting_;
  answered_ = now;
}

}  // namespace tailorfs
