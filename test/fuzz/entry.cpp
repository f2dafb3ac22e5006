// What libFuzzer calls. TAILORFS_FUZZ_TARGET names the target.
#include <algorithm>
#include <cstdlib>

#include "common/base/check.h"
#include "common/base/log_sink.h"
#include "test/fuzz/targets.h"

namespace tailorfs::fuzz {
namespace {

Target chosen_target() {
  const char* name = std::getenv("TAILORFS_FUZZ_TARGET");
  const auto* found = std::ranges::find(kTargets, name == nullptr ? "" : name, &Target::name);
  check(found != kTargets.end(), "TAILORFS_FUZZ_TARGET names a target");
  // A failed check still speaks.
  log::divert([](log::Level /*level*/, std::string_view /*message*/) {});
  return *found;
}

}  // namespace
}  // namespace tailorfs::fuzz

extern "C" int LLVMFuzzerTestOneInput(const char* bytes, size_t size) {  // NOLINT(readability-identifier-naming)
  static const tailorfs::fuzz::Target target = tailorfs::fuzz::chosen_target();
  target.run({bytes, size});
  return 0;
}
