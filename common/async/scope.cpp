#include "common/async/scope.h"

namespace tailorfs {

struct Scope::Root {
  struct promise_type : ListNode {
    promise_type(Scope* scope, Task<void>& /*task*/) { scope->tasks_.push_back(*this); }
    Root get_return_object() const { return {}; }
    std::suspend_never initial_suspend() const noexcept { return {}; }
    std::suspend_never final_suspend() const noexcept { return {}; }
    void return_void() const {}
    [[noreturn]] void unhandled_exception() const { std::terminate(); }
  };
};

Scope::Root Scope::run(Scope* scope, Task<void> task) {
  co_await task;
  scope->finished_.notify_all();
}

void Scope::spawn(Task<void> task) { run(this, std::move(task)); }

Task<void> Scope::join() {
  while (!empty()) co_await finished_.wait();
}

void Scope::cancel() {
  while (!empty()) {
    auto& promise = *static_cast<Root::promise_type*>(tasks_.first());
    std::coroutine_handle<Root::promise_type>::from_promise(promise).destroy();
  }
  finished_.notify_all();
}

Task<void> Subtasks::keep_failure(Task<void> task) {
  try {
    co_await task;
  } catch (const std::exception&) {
    if (!failure_) failure_ = std::current_exception();
  }
}

Task<void> Subtasks::join() {
  co_await scope_.join();
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
}

}  // namespace tailorfs
