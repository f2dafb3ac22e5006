#pragma once

#include <memory>
#include <string>

#include "common/async/scope.h"
#include "common/base/log.h"
#include "proxy-client/proxy_client.h"

namespace tailorfs {

// One line for each call of a program. No call waits for it: lines that the disk cannot keep up with are dropped, and
// counted in the log. A file that reaches `largest` bytes becomes PATH.1.
class AccessLog {
 public:
  static Result<std::unique_ptr<AccessLog>> open(Runtime& runtime, const std::string& path,
                                                 uint64_t largest = 64 * MiB);
  AccessLog(Runtime& runtime, std::string path, uint64_t largest);
  AccessLog(const AccessLog&) = delete;
  // Writes what is left.
  ~AccessLog();

  void add(const AccessRecord& record);

 private:
  Task<void> write_forever();
  std::string take_lines();
  Result<void> append(std::string_view lines) const;

  Runtime& runtime_;
  std::string path_;
  uint64_t largest_;
  std::string lines_;
  uint64_t dropped_ = 0;
  Condition has_lines_;
  log::Trouble trouble_;
  Scope scope_;
};

}  // namespace tailorfs
