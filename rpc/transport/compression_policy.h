#pragma once

#include "common/async/runtime.h"

namespace tailorfs {

// Decides, frame by frame, whether compressing pays.
class CompressionPolicy {
 public:
  bool should_compress(size_t size, Instant now);
  void note_compressed(size_t size, size_t compressed, Duration took, Instant now);

 private:
  // Data that does not shrink earns a growing stretch without a try.
  size_t skip_bytes_ = 0;
  size_t next_skip_ = 0;

  // When zstd is busy nearly all the time, it may be what holds the link back. Sending plain data then shows whether
  // that is faster.
  struct Period {
    Instant start;
    uint64_t bytes = 0;
    uint64_t compressed = 0;
    Duration busy{};
  };
  Period period_;
  std::optional<double> rate_to_beat_;  // While data goes plain for that reason.
  Instant next_trial_;
  Duration trial_gap_ = 1s;
};

}  // namespace tailorfs
