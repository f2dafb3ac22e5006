#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <utility>

namespace tailorfs {

namespace detail {

struct PromiseBase {
  struct Finish {
    bool await_ready() const noexcept { return false; }
    std::coroutine_handle<> await_suspend(std::coroutine_handle<> /*self*/) const noexcept { return next; }
    void await_resume() const noexcept {}
    std::coroutine_handle<> next;
  };

  std::suspend_always initial_suspend() const noexcept { return {}; }
  Finish final_suspend() const noexcept { return {continuation}; }
  void unhandled_exception() noexcept { failure = std::current_exception(); }
  void pass_on_failure() const {
    if (failure) [[unlikely]] {
      std::rethrow_exception(failure);
    }
  }

  std::coroutine_handle<> continuation = std::noop_coroutine();
  std::exception_ptr failure;
};

template <class T>
struct Promise : PromiseBase {
  void return_value(T result) { value.emplace(std::move(result)); }
  T take() {
    pass_on_failure();
    return std::move(*value);
  }
  std::optional<T> value;
};

template <>
struct Promise<void> : PromiseBase {
  void return_void() const {}
  void take() const { pass_on_failure(); }
};

}  // namespace detail

// A coroutine that starts when it is awaited. Destroying a Task cancels it at the point where it waits, and runs the
// destructors of its locals. It never leaves its thread. An exception goes to whoever awaits it.
//
// g++ 12 destroys a braced aggregate or a capturing lambda twice when it is a temporary inside a `co_await`
// expression. Give it a name first; the lint step checks this. Keep `co_await` out of `?:`, `&&` and `||` too.
template <class T = void>
class [[nodiscard]] Task {
 public:
  struct promise_type : detail::Promise<T> {
    Task get_return_object() { return Task(std::coroutine_handle<promise_type>::from_promise(*this)); }
  };

  Task(Task&& other) noexcept : frame_(std::exchange(other.frame_, {})) {}
  Task& operator=(Task&&) = delete;
  ~Task() {
    if (frame_) frame_.destroy();
  }

  bool await_ready() const noexcept { return false; }
  // Runs the task at once. If it ends without waiting, the caller goes on without being suspended, so a loop over such
  // tasks does not grow the stack, even in an unoptimised build.
  bool await_suspend(std::coroutine_handle<> caller) {
    frame_.resume();
    if (frame_.done()) return false;
    frame_.promise().continuation = caller;
    return true;
  }
  T await_resume() { return frame_.promise().take(); }

 private:
  explicit Task(std::coroutine_handle<promise_type> frame) : frame_(frame) {}

  std::coroutine_handle<promise_type> frame_;
};

}  // namespace tailorfs
