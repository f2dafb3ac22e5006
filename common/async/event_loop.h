#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "common/async/runtime.h"
#include "common/async/scope.h"

struct event;
struct event_base;

namespace tailorfs {

// The real Runtime: one libevent loop and its worker threads. It belongs to the thread that runs it, and must outlive
// everything made from it.
class EventLoop final : public Runtime {
 public:
  EventLoop();
  ~EventLoop() override;

  Instant now() const override;
  WallTime wall_time() const override;
  uint64_t random() override;
  std::unique_ptr<Timer> after(Duration delay, std::function<void()> action) override;

  // Runs the loop until `task` has finished.
  template <class T>
  T run(Task<T> task) {
    Scope scope;
    if constexpr (std::is_void_v<T>) {
      scope.spawn(std::move(task));
      run_until_empty(scope);
    } else {
      std::optional<T> result;
      scope.spawn(assign(&result, std::move(task)));
      run_until_empty(scope);
      return std::move(result).value();
    }
  }

  // Runs `action` on the loop's thread. The one member that other threads may call.
  void post(std::function<void()> action);
  // Calls `action` each time that the signal comes, until the result is destroyed.
  [[nodiscard]] std::unique_ptr<Timer> on_signal(int signal, std::function<void()> action);

  // Somebody is likely to call again within this time, and waking a thread that sleeps would take about as long.
  void stay_awake_for(Duration time) { awake_until_ = now() + time; }

  event_base* base() const { return base_.get(); }

 private:
  struct Threads;

  Task<void> run_on_worker(std::function<void()> work) override;
  void run_until_empty(const Scope& scope);

  std::unique_ptr<event_base, void (*)(event_base*)> base_;
  std::unique_ptr<Threads> threads_;
  Instant awake_until_;
};

// Waits for a non-blocking descriptor, which must stay open for as long as this lives. A wait may end early.
class FdWatch {
 public:
  FdWatch(EventLoop& loop, int fd);

  Condition::Waiter readable();
  Condition::Waiter writable();
  // Ends the current waits.
  void interrupt();

 private:
  using Event = std::unique_ptr<event, void (*)(event*)>;

  Condition readable_;
  Condition writable_;
  bool wants_read_ = false;
  bool watching_read_ = false;
  Event read_event_;
  Event write_event_;
};

}  // namespace tailorfs
