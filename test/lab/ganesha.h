#pragma once

#include <optional>
#include <string>

#include "test/lab/endpoint.h"
#include "test/lab/process.h"

namespace tailorfs::lab {

// nfs-ganesha, exporting one folder.
class Ganesha {
 public:
  enum class Caching : uint8_t {
    none,     // It sees at once what is changed directly in the folder.
    shipped,  // Its defaults, which is how a rival runs.
  };

  Ganesha(const std::string& folder, Caching caching);

  const Endpoint& endpoint() const { return endpoint_; }
  pid_t pid() const { return process_->pid(); }
  bool running() { return process_ && process_->running(); }
  // As a crash does.
  void kill() { process_.reset(); }
  // On the same ports. Returns once it serves.
  void start();

 private:
  Endpoint endpoint_;
  std::string state_;
  std::optional<Process> process_;
};

}  // namespace tailorfs::lab
