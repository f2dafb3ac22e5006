#pragma once

#include "common/async/keyed_locks.h"
#include "common/base/lru.h"
#include "rpc/transport/message.h"

namespace tailorfs {

// Gives a call that is sent again the answer of its first sending, also while that is still being served. It lives in
// memory, and keeps the latest answers.
class DuplicateCache {
 public:
  // `work` runs only if the call is new.
  Task<Answer> once(RequestId id, Task<Answer> work);

 private:
  static constexpr size_t kAnswers = 4096;

  KeyedLocks<RequestId> serving_;
  Lru<RequestId, Answer> answers_{kAnswers};
};

}  // namespace tailorfs
