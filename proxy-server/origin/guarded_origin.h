#pragma once

#include <memory>

#include "common/async/condition.h"
#include "rpc/fs/file_system.h"
#include "rpc/fs/operation_counts.h"
#include "rpc/link/session_terms.h"

namespace tailorfs {

struct OriginCalls {
  struct Open : ListNode {
    Instant since;
  };

  Duration longest_wait(Instant now) const { return open.alone() ? 0s : now - static_cast<Open*>(open.first())->since; }

  OperationCounts answered;
  ListNode open;  // The oldest first.
};

// The proxy server's only way to its origin, so that the session's `identity` and `read_only` bind every call, whatever
// message or task it comes from. It notes them in `calls`. All but `terms` must outlive the result.
std::unique_ptr<FileSystem> guard_origin(Runtime& runtime, FileSystem& origin, const SessionTerms& terms,
                                         OriginCalls& calls);

}  // namespace tailorfs
