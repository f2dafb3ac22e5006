#include "proxy-client/link/outage_watch.h"

namespace tailorfs {
namespace {

constexpr Duration kLookInterval = 100ms;
constexpr Duration kSilenceBeforePing = 1s;
constexpr Duration kSilenceOfOutage = 3s;

Task<void> ping_server(std::shared_ptr<Channel> channel) {
  std::ignore = co_await channel->call(link::kPing, Payload());
}

}  // namespace

OutageWatch::OutageWatch(Runtime& runtime, Link& link) : runtime_(runtime), link_(link) {
  scope_.spawn(watch_forever());
}

Task<void> OutageWatch::next_outage() {
  ListNode place;
  waiting_.push_back(place);
  call_waits_.notify_all();
  co_await outage_began_.wait();
}

Task<void> OutageWatch::notify_at_next_outage(Condition* ended) {
  co_await next_outage();
  ended->notify_all();
}

Task<void> OutageWatch::watch_forever() {
  while (true) {
    while (waiting_.alone()) co_await call_waits_.wait();
    if (is_away()) {
      co_await runtime_.sleep(kLookInterval);
      continue;
    }
    heard_.reset();
    trouble_.clear("the server answers again");
    co_await wait_for_sign_of_life();
  }
}

Task<void> OutageWatch::wait_for_sign_of_life() {
  const uint64_t heard = link_.bytes_received();
  const Instant start = runtime_.now();
  Scope pinging;
  while (!link_.is_down() && runtime_.now() < start + kSilenceOfOutage) {
    const std::shared_ptr<Channel> channel = link_.channel();
    if (channel != nullptr && pinging.empty() && runtime_.now() >= start + kSilenceBeforePing)
      pinging.spawn(ping_server(channel));
    co_await runtime_.sleep(kLookInterval);
    if (waiting_.alone() || link_.bytes_received() != heard) co_return;
  }
  heard_ = heard;
  trouble_.report("the server is away; serving what is cached, which may be out of date");
  outage_began_.notify_all();
}

}  // namespace tailorfs
