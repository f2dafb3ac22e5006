#include "rpc/link/wait_reason.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>

namespace tailorfs {
namespace {

struct CauseWords {
  std::string_view name;
  std::string_view words;
};

// In the order of WaitCause.
constexpr std::array<CauseWords, kWaitCauses> kCauseWords{{
    {"reads", "round trips for reads and lookups"},
    {"changes", "round trips for changes"},
    {"syncs", "syncs to reach the origin"},
    {"bandwidth", "bytes to cross the link"},
    {"no_link", "the link to come back"},
    {"server", "the server"},
    {"disk", "this machine's disk"},
    {"journal", "syncs of the journal"},
    {"journal_room", "room in the journal"},
    {"origin", "the origin"},
    {"grace", "the server's grace after its restart"},
    {"other_client", "other clients"},
    {"locks", "file locks"},
}};

}  // namespace

std::string_view cause_name(WaitCause cause) { return kCauseWords.at(static_cast<size_t>(cause)).name; }

std::string_view cause_in_words(std::string_view name) {
  const auto found = std::ranges::find(kCauseWords, name, &CauseWords::name);
  return found == kCauseWords.end() ? name : found->words;
}

std::string WaitReason::in_words() const {
  if (client == ClientId::none) return std::string(cause_in_words(cause_name(cause)));
  std::string text = fmt::format("client {:016x}", static_cast<uint64_t>(client));
  if (address) text += " at " + address->to_string();
  if (cause == WaitCause::grace) return text + " to come back after the server's restart, or its lease to run out";
  return is_away ? text + " to come back, or its lease to run out" : text;
}

}  // namespace tailorfs
