#include "rpc/transport/compression_policy.h"

#include <algorithm>

#include "common/base/bytes.h"

namespace tailorfs {
namespace {

constexpr size_t kSmallest = 512;
constexpr size_t kTelling = 16 * KiB;  // Smaller frames are mostly headers, and cheap to try.
constexpr size_t kFirstSkip = 128 * KiB;
constexpr size_t kLongestSkip = 2 * MiB;
constexpr Duration kPeriod = 100ms;
constexpr Duration kLongestTrialGap = 64s;
// With data that shrinks more than this, a trial would cost a slow link too much.
constexpr uint64_t kTrialRatio = 8;

}  // namespace

bool CompressionPolicy::should_compress(size_t size, Instant now) {
  if (rate_to_beat_) {
    const Duration length = now - period_.start;
    const bool keeps_up = static_cast<double>(period_.bytes) > *rate_to_beat_ * to_seconds(length);
    if (length >= kPeriod) period_ = {now};
    period_.bytes += size;
    if (length < kPeriod || keeps_up) return false;
    rate_to_beat_.reset();
    period_ = {now};
    next_trial_ = now + trial_gap_;
    trial_gap_ = std::min(2 * trial_gap_, kLongestTrialGap);
  }
  if (size < kTelling || skip_bytes_ == 0) return size >= kSmallest;
  skip_bytes_ -= std::min(skip_bytes_, size);
  return false;
}

void CompressionPolicy::note_compressed(size_t size, size_t compressed, Duration took, Instant now) {
  if (size >= kTelling) {
    const bool shrank = compressed < size - size / 32;
    next_skip_ = shrank ? 0 : std::clamp(2 * next_skip_, kFirstSkip, kLongestSkip);
    skip_bytes_ = next_skip_;
  }
  if (period_.bytes == 0) period_.start = now - took;
  period_.bytes += size;
  period_.compressed += compressed;
  period_.busy += took;
  const Duration length = now - period_.start;
  if (length < kPeriod) return;
  if (period_.busy > length * 3 / 4 && period_.bytes < kTrialRatio * period_.compressed && now >= next_trial_) {
    rate_to_beat_ = static_cast<double>(period_.bytes) / to_seconds(length);
  }
  period_ = {now};
}

}  // namespace tailorfs
