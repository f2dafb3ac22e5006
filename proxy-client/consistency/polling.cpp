// Invalidation polling: the whole cache holds for `max_interval` from the last poll.
#include "proxy-client/consistency/poller.h"

namespace tailorfs {
namespace {

class ClientPolling final : public ClientConsistency {
 public:
  ClientPolling(const ClientModelContext& context, const PollingTerms& terms)
      : runtime_(context.runtime), terms_(terms), poller_(context), interval_(terms.interval) {}

  Duration lifetime(const Handle& /*file*/, Trust& /*trust*/) override { return time_left(); }
  bool is_overdue() const override { return time_left() <= 0s && 2 * poller_.round_trip() < terms_.max_interval; }
  bool catch_up_to(Instant time) override {
    wanted_ = std::max(wanted_, time);
    is_wanted_.notify_all();
    return poller_.complete_at() >= time;
  }
  Delay best_delay() const override { return Delay::merging; }

  Task<void> join(std::shared_ptr<Channel> channel) override {
    co_await poller_.poll(channel);
    interval_ = terms_.interval;
  }

  Task<void> stay(std::shared_ptr<Channel> channel) override {
    while (true) {
      // Poll early enough that the answer arrives while the cache is still usable.
      const Duration margin = std::min(terms_.max_interval / 16 + 3 * poller_.round_trip(), terms_.max_interval / 2);
      const Instant due = poller_.complete_at() + std::min(interval_, terms_.max_interval - margin);
      for (const Instant end = std::max(due, runtime_.now() + 1ms);
           runtime_.now() < end && wanted_ <= poller_.complete_at();)
        co_await runtime_.wait_for(is_wanted_, end - runtime_.now());
      const auto news = co_await poller_.poll(channel);
      if (!news) co_return;
      interval_ = *news == Poller::News::none ? std::min(2 * interval_, terms_.max_interval) : terms_.interval;
    }
  }

 private:
  Duration time_left() const { return poller_.complete_at() + terms_.max_interval - runtime_.now(); }

  Runtime& runtime_;
  PollingTerms terms_;
  Poller poller_;
  Duration interval_;
  Instant wanted_ = Instant::min();  // Somebody waits for a poll from this time or later.
  Condition is_wanted_;
};

}  // namespace

std::unique_ptr<ClientConsistency> make_polling(const ClientModelContext& context, const PollingTerms& terms) {
  return std::make_unique<ClientPolling>(context, terms);
}

}  // namespace tailorfs
