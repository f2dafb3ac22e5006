#pragma once

#include <unordered_map>

#include "common/async/condition.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// A budget for prefetching, in bytes or in entries. Prefetching spends it. When a program uses what was prefetched, the
// budget earns many times that amount. So a real scan speeds up until the link is full, and a wrong guess stops after a
// small loss.
class Allowance {
 public:
  // `stake` is the starting budget: what a scan may fetch before any of it has been used.
  explicit Allowance(int64_t stake) : stake_(stake), balance_(stake) {}
  static constexpr int64_t kUnlimited = INT64_MAX / 4;

  int64_t left() const { return std::min(balance_, most_ - unused_weight_); }
  // For a call whose size is not yet known. A negative weight gives it back.
  void reserve(int64_t weight) { balance_ -= weight; }
  void spend(const Handle& file, int64_t weight);
  // Says whether the file was prefetched and unused until now.
  bool note_use(const Handle& file);
  // A miss that prefetching would have avoided. It earns a little.
  void note_miss(int64_t weight);
  // Forgets what earlier scans left unused. From now on, at most `most` may be fetched and not yet used. The budget
  // refills towards the stake, in proportion to the time since the last scan started.
  void start_scan(Duration since_last_start, int64_t most);

  Condition grown;

 private:
  void earn(int64_t amount);

  int64_t stake_;
  int64_t most_ = kUnlimited;
  int64_t balance_;
  int64_t unused_weight_ = 0;
  std::unordered_map<size_t, int64_t> unused_;
};

}  // namespace tailorfs
