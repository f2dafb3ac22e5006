#include "proxy-client/pending/journal/log_recovery.h"

namespace tailorfs {

void LogRecovery::take(const JournalRecord& record, const RecordData& data) {
  if (record.sequence <= last_) return;
  // After a write that failed, the next record has taken its number. So each frame waits for its successor, and the
  // later of two wins unless it alone is torn.
  if (!doubtful_.empty()) {
    const Doubtful& held = doubtful_.back();
    const bool is_stale = record.sequence < held.record.sequence || data.was_found_damaged;
    if (record.sequence <= held.record.sequence && is_stale && !held.data.was_found_damaged) return;
  }
  while (!doubtful_.empty() && doubtful_.back().record.sequence >= record.sequence) doubtful_.pop_back();
  if (record.kind == JournalRecord::Kind::synced) synced_ = std::max(synced_, record.offset);
  show_what_counts();
  doubtful_.push_back({record, data});
}

void LogRecovery::finish() {
  show_what_counts();
  has_gaps_ = has_gaps_ || last_ < synced_;
  last_ = std::max(last_, synced_);
  doubtful_.clear();
}

void LogRecovery::show_what_counts() {
  for (; !doubtful_.empty(); doubtful_.pop_front()) {
    const auto& [record, data] = doubtful_.front();
    const bool was_synced = record.sequence <= synced_;
    const bool follows = record.sequence - 1 <= std::max(last_, synced_) && !data.was_found_damaged;
    if (!was_synced && !follows) return;
    has_gaps_ = has_gaps_ || record.sequence != last_ + 1;
    last_ = record.sequence;
    visit_(record, data);
  }
}

}  // namespace tailorfs
