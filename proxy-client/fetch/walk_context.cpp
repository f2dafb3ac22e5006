#include "proxy-client/fetch/walk_context.h"

#include "rpc/fs/listing.h"

namespace tailorfs {

std::optional<Handle> NameCursor::next(MetadataCache& metadata) {
  constexpr size_t kStep = 64;
  while (next_ < names_.size() || !at_end_) {
    if (next_ == names_.size()) {
      const std::string last = names_.empty() ? "" : names_.back().name;
      names_ = metadata.names_from(directory_, last.empty() ? 0 : name_position(last), last + '\0', kStep);
      next_ = 0;
      at_end_ = names_.size() < kStep;
    } else if (const MetadataCache::Name& name = names_[next_++];
               name.file && (name.is_listed() || which_ == Which::all)) {
      return name.file;
    }
  }
  return std::nullopt;
}

}  // namespace tailorfs
