#pragma once

#include "common/async/condition.h"
#include "common/async/task.h"

namespace tailorfs {

// Owns tasks that run side by side. Destroying it cancels those that remain, so declare it after everything that they
// use. A task must not destroy its own scope.
//
// No caller waits for these tasks, so an exception in one ends the process: a restart recovers, while a proxy that had
// lost its flusher or its link would stall for ever. Use Subtasks for the parts of a call.
class Scope {
 public:
  Scope() = default;
  ~Scope() { cancel(); }

  // Runs `task` at once, up to its first wait.
  void spawn(Task<void> task);
  // Waits until no task is left.
  Task<void> join();
  void cancel();
  bool empty() const { return tasks_.alone(); }

 private:
  struct Root;
  static Root run(Scope* scope, Task<void> task);

  ListNode tasks_;
  Condition finished_;
};

// The parts of one call, which run side by side. The first exception among them comes out of `join`.
class Subtasks {
 public:
  void spawn(Task<void> task) { scope_.spawn(keep_failure(std::move(task))); }
  Task<void> join();

 private:
  Task<void> keep_failure(Task<void> task);

  size_t running_ = 0;
  std::exception_ptr failure_;
  Scope scope_;
};

// Stores the result of `task`, for use with Scope::spawn. `result` must outlive the scope's tasks.
template <class T, class Into>
Task<void> assign(Into* result, Task<T> task) {
  *result = co_await task;
}

}  // namespace tailorfs
