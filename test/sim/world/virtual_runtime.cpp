#include "test/sim/world/virtual_runtime.h"

#include "common/async/contained.h"
#include "common/base/log.h"

namespace tailorfs::sim {
namespace {

constexpr Duration kCalendarOffset = 1'700'000'000s;
constexpr uint64_t kMostTimersAtOneInstant = 1'000'000;

}  // namespace

class VirtualRuntime::QueuedTimer final : public Timer {
 public:
  QueuedTimer(VirtualRuntime& runtime, Slot slot) : runtime_(runtime), slot_(std::move(slot)) {}
  ~QueuedTimer() override { runtime_.timers_.erase(slot_); }

 private:
  VirtualRuntime& runtime_;
  Slot slot_;
};

VirtualRuntime::VirtualRuntime(uint64_t seed) : generator_(seed), allowed_failed_calls_(failed_calls()) {}

WallTime VirtualRuntime::wall_time() const { return WallTime(now_.time_since_epoch() + kCalendarOffset); }

std::unique_ptr<Timer> VirtualRuntime::after(Duration delay, std::function<void()> action) {
  const Slot slot(now_ + std::clamp(delay, Duration::zero(), Instant::max() - now_), timers_made_++);
  timers_.emplace(slot, std::move(action));
  return std::make_unique<QueuedTimer>(*this, slot);
}

// A crash can come before the work, or between the work and its result.
Task<void> VirtualRuntime::run_on_worker(std::function<void()> work) {
  co_await sleep(up_to(one_in(50) ? 10ms : 200us));
  work();
  co_await sleep(up_to(one_in(50) ? 10ms : 200us));
}

void VirtualRuntime::fail(std::string why) {
  if (failure_.empty()) failure_ = std::move(why);
}

void VirtualRuntime::trace(std::string_view what) const {
  log::debug("at {:.6f}: {}", to_seconds(now_.time_since_epoch()), what);
}

void VirtualRuntime::fire_next() {
  const auto timer = timers_.extract(timers_.begin());
  fired_at_this_instant_ = timer.key().first == now_ ? fired_at_this_instant_ + 1 : 0;
  if (fired_at_this_instant_ > kMostTimersAtOneInstant) throw Failure("stall: timers fire, and time stands still");
  now_ = timer.key().first;
  timer.mapped()();
}

void VirtualRuntime::run_until(const std::function<bool()>& done) {
  const Instant deadline = now_ + kPatience;
  while (true) {
    run_ready();
    if (failed_calls() > allowed_failed_calls_) throw Failure("a call has ended with an exception; the log names it");
    if (!failure_.empty()) throw Failure(std::exchange(failure_, {}));
    if (done()) return;
    if (timers_.empty()) throw Failure("stall: everything waits, and no timer is set");
    if (timers_.begin()->first.first > deadline) throw Failure("stall: still waiting after an hour of virtual time");
    fire_next();
  }
}

void VirtualRuntime::run_for(Duration duration) {
  bool over = false;
  const auto timer = after(duration, [&over] { over = true; });
  run_until([&over] { return over; });
}

}  // namespace tailorfs::sim
