#include "proxy-client/pending/schedule/delivery.h"

#include <algorithm>
#include <array>
#include <utility>

namespace tailorfs {
namespace {

using Stage = Delivery::Stage;
using Event = Delivery::Event;

struct Transition {
  Stage from;
  Event event;
  Stage to;
};

// No way leads out of `fenced` or `dropped`. Only `saved` ends work that has lost, so nothing else can drop it.
// clang-format off
constexpr auto kTransitions = std::to_array<Transition>({
    {Stage::retired, Event::change, Stage::dirty},    {Stage::retired, Event::discard, Stage::dropped},

    {Stage::dirty, Event::change, Stage::dirty},      {Stage::dirty, Event::send, Stage::sending},
    {Stage::dirty, Event::put_off, Stage::refused},   {Stage::dirty, Event::reject, Stage::lost},
    {Stage::dirty, Event::discard, Stage::dropped},

    {Stage::sending, Event::change, Stage::sending},  {Stage::sending, Event::advance, Stage::dirty},
    {Stage::sending, Event::deliver, Stage::retired}, {Stage::sending, Event::put_off, Stage::refused},
    {Stage::sending, Event::reject, Stage::lost},     {Stage::sending, Event::discard, Stage::dropped},

    {Stage::refused, Event::change, Stage::refused},  {Stage::refused, Event::send, Stage::sending},
    {Stage::refused, Event::put_off, Stage::refused}, {Stage::refused, Event::reject, Stage::lost},
    {Stage::refused, Event::discard, Stage::dropped},

    {Stage::lost, Event::save, Stage::saving},

    {Stage::saving, Event::saved, Stage::fenced},     {Stage::saving, Event::cannot_save, Stage::lost},
    {Stage::saving, Event::put_off, Stage::refused},
});
// clang-format on

}  // namespace

std::optional<Stage> Delivery::after(Stage stage, Event event) {
  const auto matches = [&](const Transition& each) { return each.from == stage && each.event == event; };
  const auto* const found = std::ranges::find_if(kTransitions, matches);
  return found == kTransitions.end() ? std::nullopt : std::optional(found->to);
}

bool Delivery::take(Event event) {
  const std::optional<Stage> next = after(stage_, event);
  stage_ = next.value_or(stage_);
  return next.has_value();
}

bool Delivery::tell() {
  if (listener_ != nullptr) listener_->on_change();
  return true;
}

bool Delivery::succeed(Event event) {
  if (!take(event)) return false;
  failure_ = Status::ok;
  retry_at_ = Instant::min();
  if (stage_ == Stage::retired) is_urgent_ = was_sent_ = false;
  return tell();
}

bool Delivery::fail(Event event, Status why, Instant until) {
  if (!take(event)) return false;
  failure_ = why;
  ++failures_;
  retry_at_ = until;
  return tell();
}

bool Delivery::change(Instant now) {
  if (stage_ != Stage::retired) return take(Event::change);
  since_ = now;
  return take(Event::change) && tell();
}

bool Delivery::send() {
  if (!take(Event::send)) return false;
  was_sent_ = true;
  return tell();
}

bool Delivery::advance() { return succeed(Event::advance); }

bool Delivery::give_up_try() { return take(Event::advance) && tell(); }

bool Delivery::deliver() { return succeed(Event::deliver); }

bool Delivery::refuse(WorkKind kind, Status refusal, Instant now) {
  Verdict verdict = verdict_on(kind, refusal);
  if (verdict.outcome == Verdict::Outcome::retry) return put_off(refusal, now + verdict.pause);
  if (!reject(refusal, std::move(verdict.reason))) return false;
  may_send_again_ = verdict.outcome == Verdict::Outcome::conflict_or_retry;
  pause_ = verdict.pause;
  return true;
}

bool Delivery::put_off(Status why, Instant until) {
  return stage_ != Stage::saving && fail(Event::put_off, why, until);
}

bool Delivery::reject(Status why, std::string reason) {
  if (!take(Event::reject)) return false;
  cause_ = why;
  reason_ = std::move(reason);
  may_send_again_ = false;
  retry_at_ = Instant::min();
  return tell();
}

bool Delivery::save() { return take(Event::save) && tell(); }

bool Delivery::saved() { return succeed(Event::saved); }

bool Delivery::cannot_save(Status why, Instant now) {
  return stage_ == Stage::saving && fail(may_send_again_ ? Event::put_off : Event::cannot_save, why, now + pause_);
}

bool Delivery::discard() { return succeed(Event::discard); }

void Delivery::hurry() {
  if (!std::exchange(is_urgent_, true)) tell();
}

void Delivery::calm() {
  if (std::exchange(is_urgent_, false)) tell();
}

void Delivery::retry_now() {
  if (std::exchange(retry_at_, Instant::min()) != Instant::min()) tell();
}

void Delivery::set_held(bool is_held) {
  if (std::exchange(is_held_, is_held) != is_held) tell();
}

void Delivery::set_since(Instant since) {
  if (std::exchange(since_, since) != since) tell();
}

Delivery::Waiter::Waiter(Delivery& delivery) : delivery_(delivery) {
  if (delivery.waiters_++ == 0) delivery.tell();
}

Delivery::Waiter::~Waiter() {
  if (--delivery_.waiters_ == 0) delivery_.tell();
}

}  // namespace tailorfs
