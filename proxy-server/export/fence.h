#pragma once

#include "common/async/race.h"
#include "common/async/scope.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// Keeps the calls of a client's earlier connection from overtaking those of its next, and nobody waits for that.
//
// Every change holds its files' locks from start to end. Once the fence is closed, no call of its connection gets
// another lock. A call that has its locks already goes on, and later calls on those files queue behind it.
class Fence {
 public:
  void close() {
    is_closed_ = true;
    closing_.notify_all();
  }

  static bool stops(const Caller& caller) { return caller.fence != nullptr && caller.fence->is_closed_; }

  // Gives what `locking` gives, or nothing as soon as the caller's fence closes.
  template <class T>
  static Task<std::optional<T>> pass(Caller caller, Task<T> locking) {
    if (caller.fence == nullptr) co_return co_await locking;
    std::optional<T> locks;
    co_await ends_before(assign(&locks, std::move(locking)), caller.fence->until_closed());
    if (stops(caller)) locks.reset();
    co_return std::move(locks);
  }

  // What a call answers when it is stopped. Nobody hears it, and the client sends the call again.
  static constexpr Status kStopped = Status::server_fault;

 private:
  Task<void> until_closed() {
    while (!is_closed_) co_await closing_.wait();
  }

  bool is_closed_ = false;
  Condition closing_;
};

}  // namespace tailorfs
