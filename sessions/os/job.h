#pragma once

#include <csignal>
#include <optional>
#include <string>
#include <vector>

#include "common/base/result.h"

namespace tailorfs {

struct JobEnd {
  int status = 0;               // As a shell gives it: 128 + N after signal N, and 126 or 127 if it could not be run.
  bool is_interrupted = false;  // It died of SIGINT.
};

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
  // meanwhile. Programs that outlast it get a signal that has ended it, and some time. If this process is killed, so
  // are they all, and until then a child holds its descriptors.
  Result<JobEnd> run_job(const std::vector<std::string>& command) const;

 private:
  sigset_t held_{};
  sigset_t before_{};
};

}  // namespace tailorfs
