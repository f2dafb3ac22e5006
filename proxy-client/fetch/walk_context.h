#pragma once

#include "proxy-client/fetch/block_fetcher.h"

namespace tailorfs {

// What a walk over a tree works with. All of it outlives the walk.
struct WalkContext {
  Runtime& runtime;
  Remote& remote;
  MetadataCache& metadata;
  BlockCache& blocks;
  BlockFetcher& fetcher;
  Window& window;
  // Null unless the file's cached state may be used without asking.
  std::function<const Node*(const Handle&)> usable;
};

// Reads the cached names of a directory in order, a few at a time.
class NameCursor {
 public:
  enum class Which : uint8_t { listed, all };

  explicit NameCursor(const Handle& directory, Which which = Which::listed) : directory_(directory), which_(which) {}

  // The next file that the directory is known to hold.
  std::optional<Handle> next(MetadataCache& metadata);
  const Handle& directory() const { return directory_; }

 private:
  Handle directory_;
  Which which_;
  std::vector<MetadataCache::Name> names_;
  size_t next_ = 0;
  bool at_end_ = false;
};

}  // namespace tailorfs
