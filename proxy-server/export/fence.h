#pragma once

#include "common/async/announce.h"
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
    std::optional<T> locks;
    Condition ended;
    Scope waits;
    waits.spawn(announce_result(std::move(locking), &locks, &ended));
    if (!locks && !stops(caller)) {
      if (caller.fence != nullptr) waits.spawn(caller.fence->notify_at_close(&ended));
      co_await ended.wait();
    }
    if (stops(caller)) locks.reset();
    co_return std::move(locks);
  }

  // What a call answers when it is stopped. Nobody hears it, and the client sends the call again.
  static constexpr Status kStopped = Status::server_fault;

 private:
  Task<void> notify_at_close(Condition* ended) {
    co_await closing_.wait();
    ended->notify_all();
  }

  bool is_closed_ = false;
  Condition closing_;
};

}  // namespace tailorfs
