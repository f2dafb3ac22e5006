#include "common/base/fault_point.h"

#include <csignal>
#include <cstdlib>
#include <string>
#include <tuple>

#include "common/base/log.h"

namespace tailorfs {
namespace {

struct Fault {
  std::string name;
  uint64_t hits_left = 1;
};

Fault fault_from_environment() {
  const char* value = std::getenv("TAILORFS_FAULT");
  const std::string text = value == nullptr ? "" : value;
  const size_t colon = text.find(':');
  if (colon == std::string::npos) return {text};
  return {text.substr(0, colon), std::strtoull(&text[colon + 1], nullptr, 10)};
}

}  // namespace

void fault_point(std::string_view name) {
  static Fault fault = fault_from_environment();
  if (name != fault.name || --fault.hits_left > 0) return;
  log::error("crashing at the fault point {}, as TAILORFS_FAULT asks", name);
  std::ignore = std::raise(SIGKILL);
}

}  // namespace tailorfs
