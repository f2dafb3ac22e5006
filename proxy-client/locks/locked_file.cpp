#include "proxy-client/locks/locked_file.h"

namespace tailorfs {

bool LockedFile::has_holdings() const {
  return right != 0 || is_leaving() || !queue.held.empty() ||
         std::ranges::any_of(queue.requests, &LockQueue::Entry::holds);
}

link::LockReport LockedFile::report() const {
  link::LockReport report{
      .sharing = queue.sharing, .right = right, .is_leaving = is_leaving(), .held = queue.held.locks()};
  for (const LockQueue::Entry& request : queue.requests) {
    if (request.holds()) report.held.push_back(request.lock);
    if (!request.verdict.is_final()) report.wanted.push_back(request);
  }
  return report;
}

}  // namespace tailorfs
