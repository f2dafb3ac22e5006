#pragma once

#include "proxy-client/fetch/cached_files.h"
#include "proxy-client/pending/copies/copy.h"

namespace tailorfs {

// Which copies there are. A file has at most one *current* copy, which new opens get: a dirty one, or that of the
// latest version that we know. Other copies live on for the opens that hold them. Clean copies are kept for a while, in
// case they are opened again.
class CopyTable {
 public:
  struct Parts {
    Runtime& runtime;
    MetadataCache& metadata;
    BlockCache& blocks;
    CachedFiles& cache;
  };

  // `bytes` gives the disk space of all copies, which idle ones leave once it passes `idle_bytes`.
  CopyTable(Parts parts, std::function<uint64_t()> bytes, uint64_t idle_bytes)
      : parts_(parts), bytes_(std::move(bytes)), idle_bytes_(idle_bytes) {}

  // Whether the session's model asks for copies. Under any other, only the dirty ones of an earlier run are left.
  bool are_wanted() const { return parts_.cache.model().holds_whole_files(); }
  bool are_in_use() const { return are_wanted() || !dirty_.empty(); }

  CopyPointer make(const Handle& file, const Attributes& known, std::optional<Content> content,
                   const Credential& fetcher);
  CopyPointer current(const Handle& file);
  void set_current(const CopyPointer& copy) { current_[copy->file()] = copy; }
  // Says whether it was.
  bool end_being_current(const Copy& copy);
  // Lays the current copy over what the server says, or ends its being current.
  void overlay(const Handle& file, Attributes& attributes);
  // Whether the cache knows of a later version.
  bool is_superseded(const Copy& copy);

  // By id.
  const std::map<uint64_t, CopyPointer>& dirty() const { return dirty_; }
  // Call it when a copy may have become dirty or clean.
  void note_stage(const CopyPointer& copy);
  bool has_unsaved() const;

  void note_use(Copy& copy);
  // Waits until a copy is dirty, or has lately been used.
  Task<void> wait_for_use();
  // Gives stored copies to the block cache, which outlasts this process.
  Task<void> hand_over_stored();
  void trim();
  // Says whether there was any.
  bool drop_idle();
  void forget_clean();

 private:
  Task<void> hand_to_block_cache(CopyPointer copy);
  std::vector<Handle> idle_files() const;

  Parts parts_;
  std::function<uint64_t()> bytes_;
  uint64_t idle_bytes_;
  std::map<Handle, CopyPointer> current_;
  std::map<uint64_t, CopyPointer> dirty_;
  Instant last_use_;
  Condition used_;
};

}  // namespace tailorfs
