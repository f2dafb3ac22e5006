#pragma once

#include "rpc/fs/types.h"

namespace tailorfs {

// Timestamps that grow across restarts, because each run of the server has a greater epoch.
class LogicalClock {
 public:
  explicit LogicalClock(uint64_t epoch) : epoch_(epoch), last_(epoch << kCounterBits) {}

  Timestamp tick() { return Timestamp{++last_}; }
  uint64_t epoch() const { return epoch_; }

 private:
  static constexpr int kCounterBits = 44;

  uint64_t epoch_;
  uint64_t last_;
};

}  // namespace tailorfs
