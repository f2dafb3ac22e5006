#include "common/async/scope.h"

#include "common/async/errand.h"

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

void Scope::spawn(Task<void> task) {
  const ErrandRef ours;  // The task may begin one of its own, and then wait.
  run(this, std::move(task));
  ours.make_current();
}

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
  ++running_;
  try {
    co_await task;
  } catch (const std::exception&) {
    if (!failure_) failure_ = std::current_exception();
  }
  // The call goes on waiting, but now only for what the others wait for.
  if (Errand* errand = --running_ > 0 ? ErrandRef().get() : nullptr) errand->suspend();
}

Task<void> Subtasks::join() {
  co_await scope_.join();
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
}

}  // namespace tailorfs
