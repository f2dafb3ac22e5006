#pragma once

#include <string>
#include <thread>

namespace tailorfs {

// While it exists, shows on standard error what the client in `cache_dir` has yet to send. Where that is no terminal,
// it only says, once, that the server is out of reach.
class DrainProgress {
 public:
  explicit DrainProgress(std::string cache_dir);

 private:
  std::jthread thread_;
};

}  // namespace tailorfs
