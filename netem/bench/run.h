#pragma once

#include <optional>
#include <string>
#include <vector>

#include "netem/bench/links.h"
#include "netem/lab/proxy.h"
#include "netem/lab/wan.h"

namespace tailorfs::bench {

// One way to reach the files, and how to tell what it costs.
struct Contender {
  std::string name;
  std::string front;                  // What the workload calls: "libnfs", "FUSE" or "local".
  std::function<lab::Calls()> calls;  // On the link so far. Absent where there is no link.
  lab::Wan* wan = nullptr;            // Counts the bytes, if the contender crosses a relay.
  std::vector<pid_t> proxies;         // Whose memory is watched.
};

struct Measurement {
  std::string contender;
  std::string front;
  std::string workload;
  double seconds = 0;
  lab::Calls calls;
  uint64_t bytes_up = 0;
  uint64_t bytes_down = 0;
  uint64_t peak_memory = 0;  // Of the larger proxy.
};

// A figure that tailorfs must reach.
struct Target {
  enum class Bound : uint8_t { at_least, at_most };

  std::string what;
  double measured = 0;
  Bound bound = Bound::at_least;
  double limit = 0;

  bool met() const { return bound == Bound::at_least ? measured >= limit : measured <= limit; }
};

// Runs `work` once.
Measurement measure(const Contender& contender, const std::string& workload, const std::function<void()>& work);
// The one that took the median time.
Measurement median(std::vector<Measurement> rounds);

// One run of one scenario: what it is given, and what it found.
struct Run {
  std::string scenario;
  Link link;
  // Targets are set for the scenario's own link, so on another there are figures only.
  bool has_targets = true;
  std::vector<Measurement> measurements;
  std::vector<Target> targets;

  Measurement add(Measurement measurement);
  void at_least(double limit, const std::string& what, double measured);
  void at_most(double limit, const std::string& what, double measured);
  // Over all measurements so far.
  void memory_at_most(double mebibytes);
};

}  // namespace tailorfs::bench
