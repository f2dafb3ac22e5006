#pragma once

#include <string>
#include <thread>

#include "sessions/control/control.h"

namespace tailorfs {

// Replaces the current line of the terminal at standard error.
void redraw(std::string_view line);

// While it exists, shows on standard error what the client in `cache_dir` has yet to send. Where that is no terminal,
// it only says, once, that the server is out of reach.
class DrainProgress {
 public:
  explicit DrainProgress(std::string cache_dir);

 private:
  std::jthread thread_;
};

// Makes a request that the client in `cache_dir` answers once it has drained, and shows the progress.
Result<std::string> ask_to_drain(ControlConnection& client, const std::string& cache_dir, const char* request);

}  // namespace tailorfs
