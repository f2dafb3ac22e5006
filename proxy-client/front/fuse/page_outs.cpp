#include "proxy-client/front/fuse/page_outs.h"

#include <unistd.h>

namespace tailorfs {

// When the list is full, drop from its middle. The earliest users stay, since a program that keeps a mapping tends to
// outlive those that open the file later.
void PageOuts::note_open(pid_t thread) {
  if (std::ranges::count(users_, thread) > 0) return;
  if (users_.size() == kMostUsers) users_.erase(users_.begin() + kMostUsers / 2);
  users_.push_back(thread);
}

void PageOuts::note_close(pid_t thread) {
  note_open(thread);
  was_closed_ = true;
  series_ = 0;
}

bool PageOuts::begin(ByteRange range, Instant now) {
  const bool is_single = waiting_ == 0 && range.size() <= static_cast<uint64_t>(getpagesize());
  if (!is_single || range.begin < end_ || now > answered_ + kLongestGap) series_ = 0;
  if (is_single) ++series_;
  end_ = range.end;
  answered_ = now;
  const bool waits = was_closed_ && !is_in_series();
  if (waits) ++waiting_;
  return waits;
}

void PageOuts::note_answer(Instant now) {
  if (waiting_ > 0) --waiting_;
  answered_ = now;
}

}  // namespace tailorfs
