#include "proxy-client/fetch/allowance.h"

namespace tailorfs {
namespace {

constexpr int64_t kEarnedPerUse = 16;
constexpr int64_t kGainOfMiss = 2;
constexpr int64_t kMostSaved = 32;  // The budget grows to at most this many times the stake.
constexpr Duration kRecovery = 10s;
constexpr size_t kMostTracked = 200'000;

}  // namespace

void Allowance::spend(const Handle& file, int64_t weight) {
  balance_ -= weight;
  if (most_ == kUnlimited) return;
  unused_weight_ += weight;
  if (unused_.size() < kMostTracked) unused_[std::hash<Handle>()(file)] += weight;
}

bool Allowance::note_use(const Handle& file) {
  if (unused_.empty()) return false;
  const auto found = unused_.find(std::hash<Handle>()(file));
  if (found == unused_.end()) return false;
  unused_weight_ -= found->second;
  earn(kEarnedPerUse * found->second);
  unused_.erase(found);
  return true;
}

void Allowance::note_miss(int64_t weight) { earn(kGainOfMiss * weight); }

void Allowance::earn(int64_t amount) {
  balance_ = std::max(balance_, std::min(balance_ + amount, kMostSaved * std::min(stake_, kUnlimited / kMostSaved)));
  grown.notify_all();
}

void Allowance::start_scan(Duration since_last_start, int64_t most) {
  most_ = most;
  unused_ = {};
  unused_weight_ = 0;
  const double share = std::min(to_seconds(since_last_start) / to_seconds(kRecovery), 1.0);
  balance_ =
      std::min(stake_, std::max<int64_t>(balance_, 0) + static_cast<int64_t>(share * static_cast<double>(stake_)));
}

}  // namespace tailorfs
