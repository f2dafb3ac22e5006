#include "proxy-client/locks/lock_link.h"

namespace tailorfs {

void LockLink::touch(const Handle& file) {
  ++touches_;
  if (stage_ != Stage::detached && !channel_.expired()) touched_.insert(file);
  has_work_.notify_all();
}

Task<void> LockLink::up_to_date() {
  for (const uint64_t touches = touches_; answered_ < touches;) co_await has_answer_.wait();
}

void LockLink::note_answer(uint64_t touches) {
  answered_ = std::max(answered_, touches);
  has_answer_.notify_all();
}

void LockLink::note_renewal(Instant sent) {
  const bool had_lease = has_lease();
  renewed_ = std::max(renewed_, sent);
  if (!had_lease) source_.on_renewed();
}

Task<void> LockLink::join(std::shared_ptr<Channel> channel, Duration lease) {
  stage_ = Stage::detached;
  channel_ = channel;
  if (std::exchange(lease_, lease) != lease) renewed_ = Instant::min();
  if (!channel->features().has(link::Feature::locks)) {
    note_answer(touches_);
  } else if (tenure_ != link::Tenure::none || !source_.is_idle()) {
    co_await attach(channel);
  }
}

Task<void> LockLink::attach(std::shared_ptr<Channel> channel) {
  stage_ = Stage::attaching;
  touched_.clear();
  early_.clear();
  const uint64_t touches = touches_;
  const Instant sent = runtime_.now();
  const link::LockArgs args{tenure_, /*is_complete=*/true, source_.report_all()};
  const Result<link::LockReply> reply = co_await link_.call_once(channel, args);
  if (!reply) co_return;
  stage_ = Stage::attached;
  const bool has_lapsed = std::exchange(tenure_, reply->tenure) != reply->tenure;
  source_.on_attached(*reply, has_lapsed);
  renewed_ = sent;
  for (const link::LockNews& news : std::exchange(early_, {})) source_.on_news(news);
  source_.on_renewed();
  note_answer(touches);
}

Task<void> LockLink::stay(std::shared_ptr<Channel> channel) {
  if (!channel->features().has(link::Feature::locks)) co_return;
  Scope calls;
  for (Instant pinged = Instant::min(); channel->is_open();) {
    const Instant due = std::max(pinged, renewed_) + lease_ / link::kRenewalsInLease;
    if (stage_ == Stage::detached && is_up_to_date()) {
      co_await has_work_.wait();
    } else if (stage_ == Stage::detached) {
      co_await attach(channel);
    } else if (!touched_.empty()) {
      co_await runtime_.sleep(0s);  // What else changes in this turn goes along.
      while (!touched_.empty()) calls.spawn(send(channel));
    } else if (runtime_.now() < due) {
      co_await runtime_.wait_for(has_work_, due - runtime_.now());
    } else if (source_.is_idle() && is_up_to_date()) {
      stage_ = Stage::detached;
    } else {
      pinged = runtime_.now();
      calls.spawn(ping(channel));
    }
  }
}

Task<void> LockLink::send(std::shared_ptr<Channel> channel) {
  link::LockArgs args{tenure_};
  for (; !touched_.empty() && args.files.size() < kMostLockedFiles; touched_.erase(touched_.begin()))
    args.files.push_back(source_.report_of(*touched_.begin()));
  const uint64_t touches = touched_.empty() ? touches_ : 0;
  const Instant sent = runtime_.now();
  const Result<link::LockReply> reply = co_await link_.call_once(channel, args);
  if (!reply) co_return;
  if (reply->tenure != tenure_) co_return channel->close({ETIMEDOUT, "the lease on its locks has lapsed"});
  note_renewal(sent);
  note_answer(touches);
}

Task<void> LockLink::ping(std::shared_ptr<Channel> channel) {
  const Instant sent = runtime_.now();
  const Result<Bytes> answer = co_await channel->call(link::kPing, Payload());
  if (answer) note_renewal(sent);
}

Task<link::Empty> LockLink::serve(link::VerdictsArgs args) {
  for (const link::LockNews& news : args.news) {
    if (stage_ == Stage::attaching) early_.push_back(news);
    if (stage_ == Stage::attached) source_.on_news(news);
  }
  co_return link::Empty();
}

}  // namespace tailorfs
