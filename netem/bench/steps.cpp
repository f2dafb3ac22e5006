#include "netem/bench/steps.h"

namespace tailorfs::bench {
namespace {

constexpr Duration kLongestStep = 1h;

}  // namespace

std::string long_shell(const std::string& folder, const std::string& script) {
  return lab::shell(folder, script, kLongestStep);
}

void settle_disk() { long_shell(lab::scratch_folder("sync"), "sync --file-system ."); }

void flush(const lab::Proxy& client) { lab::output_of(client.invocation().command("flush"), kLongestStep); }

void require_right(bool right, std::string_view what) {
  if (!right) lab::fail(fmt::format("{} is wrong", what));
}

}  // namespace tailorfs::bench
