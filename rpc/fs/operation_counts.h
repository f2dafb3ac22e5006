#pragma once

#include <algorithm>
#include <array>
#include <map>

#include "common/async/runtime.h"
#include "rpc/fs/status.h"

namespace tailorfs {

// From a hit in memory to an outage.
constexpr auto kLatencyBounds =
    std::to_array<Duration>({10us, 30us, 100us, 300us, 1ms, 3ms, 10ms, 30ms, 100ms, 300ms, 1s, 3s, 10s, 30s});

// The calls of one procedure that have been answered.
struct OperationCount {
  void add(Status status, Duration latency) {
    ++calls;
    if (status != Status::ok && status != Status::no_entry) ++errors;
    time += latency;
    ++latencies.at(std::ranges::lower_bound(kLatencyBounds, latency) - kLatencyBounds.begin());
  }

  uint64_t calls = 0;
  uint64_t errors = 0;  // A missing name is none.
  Duration time{};
  // By the first bound that holds them. The last has no bound.
  std::array<uint64_t, kLatencyBounds.size() + 1> latencies{};
};

// By NFSv3's number of the procedure.
using OperationCounts = std::map<uint32_t, OperationCount>;

}  // namespace tailorfs
