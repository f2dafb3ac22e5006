#include "proxy-client/cache/folder_gaps.h"

#include "common/async/scope.h"

namespace tailorfs {

void FolderGaps::note(const Handle& file, const Attributes& now, Version wanted) {
  if (now.type != FileType::directory || !link_.has(link::ChangesArgs::kNeeds) || metadata_.backlog().has(file)) return;
  const Node* node = metadata_.find(file);
  if (node == nullptr || !node->has_many_names() || node->attributes.version == wanted ||
      node->attributes.seen >= now.seen || std::ranges::count(gaps_, file, &link::ChangesArgs::directory) > 0) {
    return;
  }
  gaps_.push_back({file, node->attributes.version, wanted});
}

Task<void> FolderGaps::close(Caller caller) {
  std::vector<link::ChangesReply> replies(gaps_.size());
  Link::Sending sending;
  Subtasks calls;
  for (size_t i = 0; i < gaps_.size(); ++i) calls.spawn(assign(&replies[i], link_.call(caller, gaps_[i], &sending)));
  co_await calls.join();

  for (size_t i = 0; i < gaps_.size(); ++i) {
    if (!replies[i].ok()) continue;
    std::vector<MetadataCache::Name> names;
    for (link::NameEdit& edit : replies[i].edits)
      names.push_back({std::move(edit.name), edit.file.has_value(), edit.file, edit.file_id});
    metadata_.advance_names(gaps_[i].directory, gaps_[i].from, gaps_[i].to, names);
  }
}

}  // namespace tailorfs
