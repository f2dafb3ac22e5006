#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <optional>
#include <thread>

#include "common/async/event_loop.h"

namespace tailorfs {

// Lets any thread run tasks on an EventLoop, and keeps that loop turning between them.
//
// The loop and all that lives on it belong to whichever thread holds a mutex, the baton. A caller takes it and runs its
// own task, so one that never waits costs no switch of threads. If it does wait, the caller turns the loop until
// another caller arrives. A thread of ours, the keeper, turns the loop whenever no caller does.
class SharedLoop {
 public:
  explicit SharedLoop(EventLoop& loop);
  ~SharedLoop() { stop(); }

  // Blocks until `task` has finished. Gives nothing if `stop` came first. Not for use inside a task.
  template <class T>
  std::optional<T> run(Task<T> task) {
    std::optional<T> result;
    perform(assign(&result, std::move(task)));
    return result;
  }

  // Cancels the tasks under way and refuses later ones. The loop then belongs to the calling thread.
  void stop();

 private:
  struct Ticket;

  std::unique_lock<std::mutex> take_baton();
  void perform(Task<void> task);
  static Task<void> serve(Task<void> task, Ticket* ticket);
  void turn(bool may_sleep);
  void keep();

  EventLoop& loop_;
  std::mutex baton_;
  std::atomic<int> arriving_ = 0;     // Callers that wait for the baton.
  std::atomic<bool> asleep_ = false;  // Its holder waits for events, and must be woken to give it up.

  // The rest needs the baton.
  bool stopped_ = false;
  bool called_ = false;  // Whether a caller has run a task since the keeper last turned the loop.
  Instant last_turn_;
  Scope tasks_;
  std::condition_variable keeper_needed_;
  std::thread keeper_;
};

}  // namespace tailorfs
