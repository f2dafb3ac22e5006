#include "proxy-client/pending/names/take_planner.h"

#include <deque>

#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr Duration kRunOfNeeds = 2s;
// Saving one file by renaming takes two.
constexpr size_t kNeedsInOneFolder = 5;
constexpr size_t kNamesLookedAt = 4 * link::kMaxDelegated;
// The top of the export may hold the trees of a whole team.
constexpr size_t kNeedsForWholeExport = 3;

}  // namespace

bool TakePlanner::note_need(const Handle& folder) {
  std::vector<Handle> place = metadata_.lineage(folder);
  if (std::exchange(last_need_, runtime_.now()) + kRunOfNeeds <= runtime_.now()) needs_ = 0;
  const auto in_common = static_cast<size_t>(std::ranges::mismatch(place, place_).in1 - place.begin());
  shared_ = ++needs_ == 1 ? place.size() : std::max<size_t>(std::min(shared_, in_common), 1);
  is_run_ = needs_ > 1 && (is_run_ || place != place_ || needs_ >= kNeedsInOneFolder);
  place_ = std::move(place);
  return is_run_;
}

link::TakeArgs TakePlanner::plan(std::vector<Handle> needed, bool wants_neighbours) {
  const auto count = static_cast<uint32_t>(needed.size());
  link::TakeArgs args{std::move(needed), count, count};
  names_left_ = kNamesLookedAt;
  stop_ = last_seen_;
  if (!is_run_) {
    if (wants_neighbours) add_below(place_.back(), false, {}, args.files);
    return args;
  }
  const size_t least = needs_ < kNeedsForWholeExport ? std::min<size_t>(2, place_.size()) : 1;
  const size_t top = std::max(shared_, least) - 1;
  for (size_t level = place_.size(); level-- > top;) {
    if (args.files.size() < link::kMaxDelegated && is_wanted_(place_[level])) args.files.push_back(place_[level]);
    add_below(place_[level], true, level + 1 < place_.size() ? place_[level + 1] : Handle(), args.files);
  }
  args.recalling = args.files.size();
  if (top > 0 && wants_neighbours) add_below(place_[top - 1], true, place_[top], args.files);
  return args;
}

// A folder may be too large for one plan, so each goes on where the last has stopped.
std::vector<MetadataCache::Name> TakePlanner::next_names(const Handle& folder) {
  if (folder != stop_.directory) return metadata_.names_from(folder, 0, "", names_left_);
  std::vector<MetadataCache::Name> names =
      metadata_.names_from(folder, name_position(stop_.name), stop_.name, names_left_);
  const std::string first = names.empty() ? "" : names.front().name;
  for (MetadataCache::Name& name : metadata_.names_from(folder, 0, "", names_left_ - names.size())) {
    if (name.name == first) break;
    names.push_back(std::move(name));
  }
  return names;
}

void TakePlanner::add_below(const Handle& top, bool descends, const Handle& except, std::vector<Handle>& files) {
  for (std::deque<Handle> folders{top}; !folders.empty() && names_left_ > 0; folders.pop_front()) {
    for (const MetadataCache::Name& name : next_names(folders.front())) {
      if (files.size() >= link::kMaxDelegated) return;
      --names_left_;
      last_seen_ = {folders.front(), name.name};
      const Node* node = name.file && !is_dot_or_dot_dot(name.name) ? metadata_.find(*name.file) : nullptr;
      if (node == nullptr || node->file == except) continue;
      if (descends && node->attributes.type == FileType::directory) folders.push_back(node->file);
      if (is_wanted_(*name.file)) files.push_back(*name.file);
    }
  }
}

}  // namespace tailorfs
