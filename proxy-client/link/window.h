#pragma once

#include <memory>

#include "common/async/runtime.h"
#include "common/async/semaphore.h"

namespace tailorfs {

// Keeps a little more than the bandwidth-delay product of bulk data in flight in one direction: enough to fill the
// link, and so little that an urgent call queues for one round trip at most.
class Window {
 public:
  struct EndOvertaking {
    uint64_t bytes;
    void operator()(Window* window) const;
  };
  // One transfer's room in the window. Destroying it frees the room.
  struct Slot {
    Semaphore::Permit permit;
    uint64_t delivered = 0;  // The window's count of delivered bytes when the transfer began.
    Instant start;
    std::unique_ptr<Window, EndOvertaking> overtaking;
  };

  explicit Window(Runtime& runtime) : runtime_(runtime) {}

  Task<Slot> acquire(uint64_t bytes);
  // Gives a slot at once, for a transfer that a program is waiting for. Its `bytes` leave less room for the others.
  Slot overtake(uint64_t bytes = 0);
  // Ends a transfer, and resizes the window from its rate and latency.
  void complete(Slot slot, uint64_t bytes);

  uint64_t capacity() const { return capacity_; }
  // In bytes a second. Known once the link has been full.
  std::optional<double> rate() const { return full_rate_; }

 private:
  void fit_room();

  Runtime& runtime_;
  uint64_t capacity_ = 1 << 20;
  uint64_t overtaking_ = 0;
  Semaphore room_{capacity_};
  uint64_t delivered_ = 0;
  // The best rates of this period and of the last. Periods in which the window was not used up do not count.
  double rate_ = 0;
  double earlier_rate_ = 0;
  std::optional<double> full_rate_;
  Instant period_start_;
  bool used_up_ = false;
  Duration latency_ = Duration::max();
  Instant latency_measured_;
  std::optional<Instant> probe_start_;
};

}  // namespace tailorfs
