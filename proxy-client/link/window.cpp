#include "proxy-client/link/window.h"

#include <algorithm>

#include "common/base/bytes.h"

namespace tailorfs {
namespace {

constexpr double kLeast = 128 * KiB;
constexpr double kMost = 16 * MiB;
constexpr double kGainWithoutQueue = 2;
constexpr double kGain = 1.3;
constexpr Duration kSlack = 5ms;  // For the scheduling of both proxies.
constexpr Duration kLatencyLife = 10s;
constexpr int kRoundTripsPerPeriod = 6;

}  // namespace

Task<Window::Slot> Window::acquire(uint64_t bytes) {
  used_up_ = used_up_ || room_.used() + bytes > room_.capacity();
  Semaphore::Permit permit = co_await room_.acquire(bytes);
  co_return Slot{std::move(permit), delivered_, runtime_.now()};
}

Window::Slot Window::overtake(uint64_t bytes) {
  overtaking_ += bytes;
  fit_room();
  return {{}, delivered_, runtime_.now(), {this, EndOvertaking{bytes}}};
}

void Window::EndOvertaking::operator()(Window* window) const {
  window->overtaking_ -= bytes;
  window->fit_room();
}

void Window::fit_room() { room_.set_capacity(capacity_ - std::min(capacity_, overtaking_)); }

void Window::complete(Slot slot, uint64_t bytes) {
  const Instant now = runtime_.now();
  const Duration took = std::max<Duration>(now - slot.start, 1us);
  delivered_ += bytes;
  rate_ = std::max(rate_, static_cast<double>(delivered_ - slot.delivered) / to_seconds(took));

  // `latency_` is the shortest time seen. While our own transfers queue, we cannot tell whether the link's real latency
  // has grown. So every kLatencyLife, a probe shrinks the window until the queue is empty, and measures it anew.
  if (took <= latency_ || (probe_start_ && slot.start > *probe_start_ + latency_)) {
    latency_ = took;
    latency_measured_ = now;
    probe_start_.reset();
  } else if (!probe_start_ && now - latency_measured_ > kLatencyLife) {
    probe_start_ = now;
  }

  if (delivered_ == bytes) period_start_ = now;
  if (used_up_ && now - period_start_ > kRoundTripsPerPeriod * (latency_ + kSlack)) {
    full_rate_ = std::max(rate_, earlier_rate_);
    earlier_rate_ = std::exchange(rate_, 0);
    period_start_ = now;
    used_up_ = false;
  }
  const bool has_queued = took > latency_ + latency_ / 8 + kSlack;
  const double product = std::max(rate_, earlier_rate_) * to_seconds(latency_ + kSlack);
  const double gain = probe_start_ ? 1 : has_queued ? kGain : kGainWithoutQueue;
  const auto wanted = static_cast<uint64_t>(std::clamp(gain * product, kLeast, kMost));
  // Grow by no more than has just arrived. After a larger step, the excess would be queued on the link before any
  // transfer could show that the window is too large.
  capacity_ = std::clamp(wanted, full_rate_ ? 0 : capacity_, capacity_ + bytes);
  fit_room();
}

}  // namespace tailorfs
