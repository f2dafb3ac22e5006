#include "sessions/report/wait_text.h"

#include <fmt/format.h>

#include <algorithm>

#include "rpc/link/wait_reason.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"
#include "sessions/report/status_text.h"

namespace tailorfs {
namespace {

using CauseTotal = std::pair<std::string, WaitTotal>;

// Without those that took less than `least`.
std::vector<CauseTotal> longest_first(const Waits& before, const Waits& now, Duration least) {
  std::vector<CauseTotal> totals;
  for (const auto& [cause, total] : now.causes) {
    const WaitTotal earlier = before.causes.contains(cause) ? before.causes.at(cause) : WaitTotal();
    if (total.time - earlier.time >= least)
      totals.emplace_back(cause, WaitTotal{total.calls - earlier.calls, total.time - earlier.time});
  }
  std::ranges::stable_sort(totals, std::greater(), [](const CauseTotal& each) { return each.second.time; });
  return totals;
}

}  // namespace

std::string describe_wait_totals(const Waits& waits) {
  std::string text;
  for (const auto& [cause, total] : longest_first({}, waits, 1ms)) {
    text += row(text.empty() ? "waited" : "", fmt::format("{} for {}, in {}", format_duration(total.time),
                                                          cause_in_words(cause), counted(total.calls, "call")));
  }
  return text.empty() ? row("waited", "not yet") : text;
}

std::string describe_wait_shares(const Waits& before, const Waits& now, Duration interval) {
  std::string text;
  for (const auto& [cause, total] : longest_first(before, now, interval / 100)) {
    const double share = std::min(100.0, 100 * to_seconds(total.time) / to_seconds(interval));
    text += row(text.empty() ? "waited" : "", fmt::format("{:.0f}% of the time for {}", share, cause_in_words(cause)));
  }
  return text.empty() ? row("waited", "under 1% of the time") : text;
}

std::string describe_waiting_calls(const Waits& waits, size_t most) {
  const size_t listed = std::min(most, waits.calls.size());
  std::string text;
  for (size_t i = 0; i < listed; ++i) {
    const WaitingCall& call = waits.calls[i];
    text += row(i == 0 ? "waiting" : "",
                fmt::format("{}, {} so far, for {}", call.name(), format_duration(call.time), call.waits_for));
  }
  if (waits.waiting > listed) text += row("", "and " + counted(waits.waiting - listed, "more call"));
  return text.empty() ? row("waiting", "no call") : text;
}

}  // namespace tailorfs
