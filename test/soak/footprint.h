#pragma once

#include <sys/types.h>

#include <cstdint>
#include <string>
#include <vector>

namespace tailorfs::soak {

// The memory and the file descriptors of one process, over its life.
class Footprint {
 public:
  explicit Footprint(std::string name) : name_(std::move(name)) {}

  // Another process starts it afresh.
  void sample(pid_t process);
  // Prints the median of each fifth of the samples. Says whether the last is about the third.
  bool report() const;

 private:
  std::string name_;
  pid_t process_ = 0;
  std::vector<uint64_t> memory_;
  std::vector<uint64_t> descriptors_;
};

}  // namespace tailorfs::soak
