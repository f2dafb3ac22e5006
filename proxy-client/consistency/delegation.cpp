// Delegations: what the server has granted holds until it is recalled, for as long as heartbeats renew the lease.
#include "proxy-client/consistency/poller.h"

namespace tailorfs {
namespace {

constexpr size_t kMostRenewals = 64 * link::kHandlesPerMessage;

class ClientDelegation final : public ClientConsistency {
 public:
  ClientDelegation(const ClientModelContext& context, const DelegationTerms& terms)
      : context_(context), terms_(terms), poller_(context) {}

  Duration lifetime(const Handle& file, Trust& trust) override {
    const Instant now = context_.runtime.now();
    if (terms_.expiry != kNever && now - trust.since > terms_.renew && renewals_.size() < kMostRenewals) {
      if (renewals_.empty()) first_renewal_ = now;
      renewals_.push_back(file);
      trust.since = now;
      has_renewals_.notify_all();
    }
    return time_left();
  }
  bool is_overdue() const override { return time_left() <= 0s && 2 * poller_.round_trip() < terms_.lease; }

  Delay best_delay() const override { return Delay::exclusive; }
  Delay delay(Grant grant) const override { return grant >= Grant::write ? Delay::exclusive : Delay::never; }

  Task<void> join(std::shared_ptr<Channel> channel) override { co_await poller_.poll(channel); }

  Task<void> stay(std::shared_ptr<Channel> channel) override {
    Runtime& runtime = context_.runtime;
    // If the server has restarted, the poll in `join` has revoked everything.
    const link::ReclaimArgs reclaim = context_.cache.claims();
    std::ignore = co_await context_.link.call_once(channel, reclaim);
    while (channel->is_open()) {
      while (runtime.now() < next_heartbeat())
        co_await runtime.wait_for(has_renewals_, next_heartbeat() - runtime.now());
      const auto first = renewals_.end() - std::min<ssize_t>(std::ssize(renewals_), link::kHandlesPerMessage);
      std::vector<Handle> batch(first, renewals_.end());
      renewals_.erase(first, renewals_.end());
      co_await poller_.poll(channel, std::move(batch));
    }
  }

 private:
  // We stop early, since the server's clock may run faster than ours.
  Duration time_left() const { return poller_.complete_at() + terms_.lease * 9 / 10 - context_.runtime.now(); }

  Instant next_heartbeat() const {
    const Instant usual = poller_.complete_at() + terms_.lease / 3;
    if (renewals_.empty()) return usual;
    if (renewals_.size() >= link::kHandlesPerMessage) return first_renewal_;
    return std::min(usual, first_renewal_ + (terms_.expiry - terms_.renew) / 4);
  }

  ClientModelContext context_;
  DelegationTerms terms_;
  Poller poller_;
  std::vector<Handle> renewals_;
  Instant first_renewal_;
  Condition has_renewals_;
};

}  // namespace

std::unique_ptr<ClientConsistency> make_delegation(const ClientModelContext& context, const DelegationTerms& terms) {
  return std::make_unique<ClientDelegation>(context, terms);
}

}  // namespace tailorfs
