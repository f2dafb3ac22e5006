#pragma once

#include <csignal>
#include <optional>
#include <string>
#include <vector>

#include "common/result.h"

namespace tailorfs {

// While it exists, the signals that would end this process wait, so that they can go to a job instead. Those that are
// left at its end are dropped. No thread may be running when it is made.
class HeldSignals {
 public:
  HeldSignals();
  HeldSignals(const HeldSignals&) = delete;
  ~HeldSignals();

  // Takes one that has come already.
  std::optional<int> take() const;
  // Runs `command` with the limits and signals that this process was given, and passes on the signals that come
  // meanwhile. Gives its status as a shell does: 128 + N after signal N, and 126 or 127 if it cannot be run. The job is
  // killed if this process is.
  Result<int> run_job(const std::vector<std::string>& command) const;

 private:
  sigset_t held_{};
  sigset_t before_{};
};

constexpr int kStatusAfterSignal = 128;

}  // namespace tailorfs
