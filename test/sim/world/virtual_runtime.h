#pragma once

#include <map>
#include <random>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>

#include "common/async/runtime.h"

namespace tailorfs::sim {

// The simulation cannot go on. Never thrown through a coroutine.
class Failure : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// Time that jumps from one timer to the next, and randomness from a seed: the same seed gives the same run.
class VirtualRuntime final : public Runtime {
 public:
  static constexpr Duration kPatience = 1h;

  explicit VirtualRuntime(uint64_t seed);

  Instant now() const override { return now_; }
  WallTime wall_time() const override;
  uint64_t random() override { return generator_(); }
  std::unique_ptr<Timer> after(Duration delay, std::function<void()> action) override;

  uint64_t below(uint64_t limit) { return random() % limit; }
  bool one_in(uint64_t times) { return below(times) == 0; }
  Duration up_to(Duration limit) { return Duration(below(limit.count() + 1)); }
  template <class T>
  T one_of(std::initializer_list<T> choices) {
    return choices.begin()[below(choices.size())];
  }

  // Throws Failure at a stall: nothing is left to happen, time stands still, or kPatience has passed.
  void run_until(const std::function<bool()>& done);
  void run_for(Duration duration);
  // Makes the current run throw, at its next step.
  void fail(std::string why);
  // A call that ends with an exception fails the run, unless it is one of these.
  void allow_internal_errors(uint64_t count) { allowed_failed_calls_ += count; }
  // Logs a line with the virtual time.
  void trace(std::string_view what) const;

 private:
  class QueuedTimer;
  using Slot = std::pair<Instant, uint64_t>;

  Task<void> run_on_worker(std::function<void()> work) override;
  void fire_next();

  std::mt19937_64 generator_;
  Instant now_{1h};
  std::map<Slot, std::function<void()>> timers_;
  uint64_t timers_made_ = 0;
  uint64_t fired_at_this_instant_ = 0;
  std::string failure_;
  uint64_t allowed_failed_calls_;
};

}  // namespace tailorfs::sim
