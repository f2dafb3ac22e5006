#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "netem/bench/links.h"
#include "test/lab/proxy.h"
#include "test/lab/wan.h"

namespace tailorfs::bench {

inline constexpr std::string_view kOurs = "tailorfs";

// One way to reach the files, and how to tell what it costs.
struct Contender {
  std::string name;
  std::string front;                  // What the workload calls: "libnfs", "FUSE", "kernel" or "local".
  std::function<lab::Calls()> calls;  // On the link so far. Absent where there is no link.
  lab::Wan* wan = nullptr;            // Counts the bytes, if the contender crosses a relay.
  std::vector<pid_t> servers;         // The processes behind the front, whose memory and CPU time are watched.
};

struct Measurement {
  std::string contender;
  std::string front;
  std::string workload;
  double seconds = 0;
  lab::Calls calls;
  uint64_t bytes_up = 0;
  uint64_t bytes_down = 0;
  double cpu_seconds = 0;    // Of all servers.
  uint64_t peak_memory = 0;  // Of the largest server.

  // Without the calls that only keep up the session.
  uint64_t working_calls() const;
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

// A cost, in seconds or calls, that the GVFS paper also gives for its proxies and for plain NFS.
struct Comparison {
  std::string what;
  double plain = 0;
  double ours = 0;
  double papers_gain = 0;

  double gain() const { return plain / ours; }
};

// Runs `work` once. All but the time is counted for `afterwards` longer, to catch what the work set off.
Measurement measure(const Contender& contender, const std::string& workload, const std::function<void()>& work,
                    Duration afterwards = {});
// The one that took the median time.
Measurement median(std::vector<Measurement> rounds);

// What stands behind the proxy server. A scenario that compares origins has `several`.
enum class Origin : uint8_t { nfs, directory, several };
inline constexpr std::array<std::string_view, 3> kOriginNames = {"nfs", "directory", "several"};
inline std::string_view name_of(Origin origin) { return kOriginNames.at(static_cast<size_t>(origin)); }

// One run of one scenario: what it is given, and what it found.
struct Run {
  std::string scenario;
  Link link;
  Origin origin = Origin::directory;  // As in the files of figures that name none.
  std::string machine;
  double load = 0;  // The machine's load average at the end.
  // Targets are set for the scenario's own link, so on another there are figures only.
  bool has_targets = true;
  // Whether to run the rivals that take minutes, and that no target needs.
  bool has_slow_rivals = true;
  std::vector<Measurement> measurements;
  std::vector<Target> targets;
  std::vector<Comparison> comparisons;

  Measurement add(Measurement measurement);
  // The entrants take turns, so that a change in the machine's load reaches all. Adds and gives each one's median.
  std::vector<Measurement> race(int rounds, const std::vector<std::function<Measurement()>>& entrants);
  double round_trips(double seconds) const;
  void at_least(double limit, const std::string& what, double measured);
  void at_most(double limit, const std::string& what, double measured);
  // The paper's gain becomes a target.
  void compare(const Comparison& comparison);
  // Over all measurements of tailorfs so far.
  void memory_at_most(double mebibytes);
};

}  // namespace tailorfs::bench
