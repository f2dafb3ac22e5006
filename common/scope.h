#pragma once

#include "common/condition.h"
#include "common/task.h"

namespace tailorfs {

// Owns tasks that run side by side. Destroying it cancels those that remain, so declare it after everything that they
// use. A task must not destroy its own scope.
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

// Stores the result of `task`, for use with Scope::spawn. `result` must outlive the scope's tasks.
template <class T, class Into>
Task<void> assign(Into* result, Task<T> task) {
  *result = co_await task;
}

}  // namespace tailorfs
