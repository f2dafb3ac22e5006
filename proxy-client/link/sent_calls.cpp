#include "proxy-client/link/sent_calls.h"

namespace tailorfs {
namespace {

constexpr size_t kBulkyCall = 32 * KiB;
constexpr uint64_t kTrickle = 8 * KiB;
constexpr Duration kStandstill = 1s;
// Beyond two round trips. By then the server has said so if it holds the call.
constexpr Duration kLateness = 200ms;
constexpr Duration kUnansweredPing = 4500ms;  // The link sends one after 4 s of silence.
constexpr Duration kFarTooLate = 4s;

}  // namespace

SentCalls::Entry::Entry(SentCalls& calls, uint32_t xid, const Handle* file, size_t bytes, bool goes_up)
    : xid_(xid),
      file_(file),
      bytes_(bytes),
      goes_up_(goes_up),
      bytes_in_flight_(goes_up ? calls.bytes_up_ : calls.bytes_down_),
      since_(calls.runtime_.now()) {
  bytes_in_flight_ += bytes;
  calls.entries_.push_back(*this);
}

void SentCalls::note(const link::WaitsArgs& news) {
  for (ListNode* node = entries_.first(); node != &entries_; node = node->first()) {
    Entry& entry = *static_cast<Entry*>(node);
    const auto found = std::ranges::find(news.calls, entry.xid_, &link::WaitsArgs::Call::xid);
    if (found != news.calls.end()) entry.holdup_ = found->reason;
  }
}

// A call often waits for work that it shares with others, such as a flush or a fetch, and has sent nothing itself. Then
// the likeliest is a sending for its file. A held-up one for another file counts only if nothing else is under way.
const SentCalls::Entry* SentCalls::awaited_by(const Errand& call, const Handle& file) const {
  const auto likelihood = [&](const Entry& entry) {
    if (entry.errand_.get() == &call) return entry.holdup_ ? 5 : 4;
    if (entry.file_ != nullptr && *entry.file_ == file) return entry.holdup_ ? 3 : 2;
    return entry.holdup_ ? 0 : 1;
  };
  const Entry* best = nullptr;
  int highest = -1;
  for (const ListNode* node = entries_.first(); node != &entries_; node = node->first()) {
    const auto* entry = static_cast<const Entry*>(node);
    if (const int each = likelihood(*entry); each > highest) std::tie(best, highest) = std::pair(entry, each);
  }
  return best;
}

std::optional<WaitReason> SentCalls::reason_for(const Errand& call, const Handle& file, const LinkState& link,
                                                Instant now) {
  if (link.bytes_moved - moved_ >= kTrickle) std::tie(moved_, moved_at_) = std::pair(link.bytes_moved, now);
  if (std::exchange(heard_, link.bytes_received) != link.bytes_received) heard_at_ = now;
  const Entry* awaited = awaited_by(call, file);
  if (awaited == nullptr) return std::nullopt;
  if (awaited->holdup_) return awaited->holdup_;

  const Duration age = now - awaited->since_;
  if (age > 2 * link.round_trip + kLateness) {
    const bool is_busy = bytes_up_ + bytes_down_ >= kBulkyCall && now - moved_at_ < kStandstill;
    const bool may_be_held = !link.hears_of_waits && age > kFarTooLate;
    if (is_busy && !may_be_held) return WaitReason{WaitCause::bandwidth};
    const bool is_silent = std::min(age, now - heard_at_) > kUnansweredPing + 2 * link.round_trip;
    return WaitReason{is_silent ? WaitCause::no_link : WaitCause::server};
  }
  // A window holds up to twice what the link carries in a round trip.
  const bool is_full = 2 * awaited->bytes_in_flight_ >= (awaited->goes_up_ ? link.window_up : link.window_down);
  if (is_full && awaited->bytes_ >= kBulkyCall) return WaitReason{WaitCause::bandwidth};
  return std::nullopt;
}

}  // namespace tailorfs
