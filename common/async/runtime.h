#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <type_traits>

#include "common/async/condition.h"
#include "common/async/errand.h"
#include "common/async/task.h"

namespace tailorfs {

using namespace std::chrono_literals;

using Duration = std::chrono::nanoseconds;
// A reading of Runtime::now: it never steps, and it runs on while the machine is suspended.
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;
// Calendar time, as in file attributes.
using WallTime = std::chrono::time_point<std::chrono::system_clock, Duration>;

inline double to_seconds(Duration duration) { return std::chrono::duration<double>(duration).count(); }

// Destroying a timer cancels it.
class Timer {
 public:
  virtual ~Timer() = default;
};

// Time, randomness and blocking work. Protocol code gets them from here alone, so that it also runs in the
// simulation.
class Runtime {
 public:
  virtual ~Runtime() = default;

  virtual Instant now() const = 0;
  virtual WallTime wall_time() const = 0;
  // Fit for secrets, outside the simulation.
  virtual uint64_t random() = 0;
  // `action` may destroy its own timer.
  [[nodiscard]] virtual std::unique_ptr<Timer> after(Duration delay, std::function<void()> action) = 0;

  Task<void> sleep(Duration duration);
  // Waits until `condition` is notified or `limit` has passed.
  Task<void> wait_for(Condition& condition, Duration limit);

  // Runs `work` on a worker thread and gives its result. Cancelling blocks until work that has begun is over, so
  // `work` may refer to the caller's locals. It must touch nothing else that the loop uses meanwhile.
  template <class Work>
  Task<std::invoke_result_t<Work&>> offload(Work work) {
    const WaitingFor disk(WaitCause::disk);
    if constexpr (std::is_void_v<std::invoke_result_t<Work&>>) {
      co_await run_on_worker(std::ref(work));
    } else {
      std::optional<std::invoke_result_t<Work&>> result;
      auto keep = [&] { result.emplace(work()); };
      co_await run_on_worker(std::ref(keep));
      co_return std::move(result).value();
    }
  }

 private:
  virtual Task<void> run_on_worker(std::function<void()> work) = 0;
};

}  // namespace tailorfs
