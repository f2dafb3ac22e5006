#pragma once

#include <string>
#include <vector>

#include "common/base/result.h"
#include "netem/bench/run.h"

namespace tailorfs::bench {

// The latest run of each scenario on each link and origin, kept as JSON.
class Figures {
 public:
  // In the order of the scenarios, then of the links, and then with an NFS origin first.
  const std::vector<Run>& runs() const { return runs_; }

  // In place of an earlier run of that scenario on that link and origin.
  void add(Run run);
  // Adds the runs in a file.
  Result<void> load(const std::string& path);
  Result<void> save(const std::string& path) const;

 private:
  std::vector<Run> runs_;
};

}  // namespace tailorfs::bench
