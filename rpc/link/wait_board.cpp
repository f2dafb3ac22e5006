#include "rpc/link/wait_board.h"

#include "common/base/log.h"

namespace tailorfs {
namespace {

constexpr Duration kLongWait = 5s;
constexpr Duration kSlowestTick = 500ms;
// An outage stops hundreds of calls at once.
constexpr size_t kMostLinesAtOnce = 8;

}  // namespace

WaitBoard::Call::~Call() {
  if (counted_under_) board_.stop_counting(*this, board_.runtime_.now());
}

void WaitBoard::Call::suspend() {
  const Instant now = board_.runtime_.now();
  if (alone()) {
    since_ = now;
    board_.calls_.push_back(*this);
    if (board_.next_tick_ > now + board_.tick_) board_.set_timer(now, board_.tick_);
  }
  board_.update(*this, now);
}

void WaitBoard::update(Call& call, Instant now) {
  const WaitCause cause = call.find_reason(now).cause;
  if (cause == call.counted_under_ || !call.is_shown()) return;
  if (call.counted_under_) stop_counting(call, now);
  call.counted_under_ = cause;
  const auto index = static_cast<size_t>(cause);
  Total& total = totals_.at(index);
  if (total.waiting++ == 0) total.since = now;
  if (!call.causes_met_.test(index)) ++total.calls;
  call.causes_met_.set(index);
}

void WaitBoard::stop_counting(Call& call, Instant now) {
  Total& total = totals_.at(static_cast<size_t>(call.counted_under_.value()));
  if (--total.waiting == 0) total.time += now - total.since;
}

void WaitBoard::review() {
  const Instant now = runtime_.now();
  for (ListNode* node = calls_.first(); node != &calls_; node = node->first()) update(*static_cast<Call*>(node), now);
}

void WaitBoard::set_timer(Instant now, Duration delay) {
  next_tick_ = now + delay;
  timer_ = runtime_.after(delay, [this] { on_tick(); });
}

void WaitBoard::on_tick() {
  next_tick_ = Instant::max();
  if (calls_.alone()) return;
  review();
  const Instant now = runtime_.now();
  size_t newly_long = 0;
  Duration youngest{};
  for (ListNode* node = calls_.first(); node != &calls_; node = node->first()) {
    Call& call = *static_cast<Call*>(node);
    youngest = call.age(now);
    if (call.age(now) <= kLongWait || !call.is_shown() || std::exchange(call.is_logged_, true)) continue;
    if (++newly_long > kMostLinesAtOnce) continue;
    const WaitingCall entry = entry_of(call, now);
    log::warning("{} has waited for over {} s; it waits for {}", entry.name(), kLongWait / 1s, entry.waits_for);
  }
  if (newly_long > kMostLinesAtOnce)
    log::warning("so have {} more calls; see `tailorfs status`", newly_long - kMostLinesAtOnce);
  set_timer(now, std::clamp(youngest / 8, tick_, kSlowestTick));
}

WaitingCall WaitBoard::entry_of(Call& call, Instant now) {
  const WaitReason reason = call.find_reason(now);
  WaitingCall entry = call.describe();
  entry.time = call.age(now);
  entry.cause = cause_name(reason.cause);
  entry.waits_for = reason.in_words();
  if (reason.client != ClientId::none) entry.client = reason.client;
  entry.address = reason.address;
  return entry;
}

Waits WaitBoard::report() const {
  const Instant now = runtime_.now();
  Waits waits;
  for (size_t index = 0; index < kWaitCauses; ++index) {
    const Total& total = totals_.at(index);
    waits.causes.emplace(cause_name(static_cast<WaitCause>(index)),
                         WaitTotal{total.calls, total.time + (total.waiting > 0 ? now - total.since : 0s)});
  }
  for (ListNode* node = calls_.first(); node != &calls_; node = node->first()) {
    Call& call = *static_cast<Call*>(node);
    if (call.is_shown() && ++waits.waiting <= Waits::kMostListed) waits.calls.push_back(entry_of(call, now));
  }
  return waits;
}

}  // namespace tailorfs
