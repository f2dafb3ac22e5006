#pragma once

#include <string_view>

#include "common/async/scope.h"
#include "rpc/transport/xdr.h"
#include "test/sim/world/virtual_runtime.h"

namespace tailorfs::fuzz {

// Deals out a fuzzer's bytes. Past their end come zeros and empty parts.
class Input {
 public:
  explicit Input(std::string_view bytes) : rest_(bytes) {}

  uint8_t byte() { return rest_.empty() ? 0 : take(1).front(); }
  // As much as the next byte says, in units of `step`.
  std::string_view part(size_t step) { return take(step * byte()); }
  std::string_view rest() const { return rest_; }

 private:
  std::string_view take(size_t size) {
    const std::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(taken.size());
    return taken;
  }

  std::string_view rest_;
};

// Throws if `task` stalls.
template <class T>
T finish(sim::VirtualRuntime& runtime, Task<T> task) {
  std::optional<T> result;
  Scope scope;
  scope.spawn(assign(&result, std::move(task)));
  runtime.run_until([&] { return result.has_value(); });
  return std::move(result).value();
}

// What `write` gives to an Encoder. That aborts on a value which the protocol cannot carry.
Bytes encoded(auto write) {
  Encoder out;
  write(out);
  return flatten(out.finish());
}

}  // namespace tailorfs::fuzz
