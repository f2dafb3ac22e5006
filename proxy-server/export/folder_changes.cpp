#include "proxy-server/export/folder_changes.h"

#include <map>

namespace tailorfs {
namespace {

constexpr uint64_t kSizeOfSmallFolder = 4 * KiB;
constexpr size_t kMostSteps = link::kMaxEdits / 2;  // A rename makes two edits.
constexpr size_t kWeightOfFolder = 8;

}  // namespace

void FolderChanges::watch(const Handle& folder) {
  if (folders_.find(folder) == nullptr) folders_.put(folder, {}, kWeightOfFolder);
}

void FolderChanges::note(const Handle& folder, const Wcc& wcc, std::vector<link::NameEdit> edits) {
  Steps* known = folders_.find(folder);
  if (!wcc.before || !wcc.after || (known == nullptr && wcc.after->size <= kSizeOfSmallFolder)) return;
  Steps steps = known == nullptr ? Steps() : std::move(*known);
  if (!steps.empty() && steps.back().to != wcc.before->version) steps.clear();
  if (steps.size() == kMostSteps) steps.pop_front();
  steps.push_back({wcc.before->version, wcc.after->version, std::move(edits)});
  const size_t weight = kWeightOfFolder + steps.size();
  folders_.put(folder, std::move(steps), weight);
}

std::optional<std::vector<link::NameEdit>> FolderChanges::between(const Handle& folder, Version from, Version to) {
  const Steps* steps = folders_.find(folder);
  if (steps == nullptr) return std::nullopt;
  const auto first = std::ranges::find(*steps, from, &Step::from);
  const auto last = std::ranges::find(first, steps->end(), to, &Step::to);
  if (last == steps->end()) return std::nullopt;
  std::map<std::string_view, const link::NameEdit*> latest;
  for (const Step& step : std::ranges::subrange(first, last + 1)) {
    for (const link::NameEdit& edit : step.edits) latest[edit.name] = &edit;
  }
  std::vector<link::NameEdit> edits;
  edits.reserve(latest.size());
  for (const auto& [name, edit] : latest) edits.push_back(*edit);
  return edits;
}

}  // namespace tailorfs
