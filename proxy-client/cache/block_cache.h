#pragma once

#include "common/base/lru.h"
#include "proxy-client/cache/use_order.h"
#include "rpc/link/link.h"

namespace tailorfs {

// File content, in one sparse local file for each file and for one version of it. Nothing is synced: each block has a
// checksum in the store, and one that does not match counts as absent. Bytes past the stored end of a block are zeros.
class BlockCache {
 public:
  // A change of ours, of which the server has told the exact states before and after.
  struct Patch {
    Wcc::Before before;
    Version after = Version::none;
    bool is_latest = false;  // No later version is known.
    std::optional<uint64_t> cut;
    std::span<const link::ReplayArgs::Extent> extents;
  };
  using FileTest = std::function<bool(const Handle&)>;

  // `capacity` is asked each time that the cache grows.
  BlockCache(Runtime& runtime, Disk& disk, KeyValueStore& store, std::function<uint64_t()> capacity);

  bool has(const Handle& file, Version version, uint64_t block);
  // The first block from `from` on that is kept, of any version.
  std::optional<uint64_t> next_block(const Handle& file, uint64_t from);
  // Fills `into` from the start of a block to the end of one, or of the file. Fails if any part is absent.
  Task<bool> read(Handle file, Version version, uint64_t first_block, std::span<char> into);
  // The blocks of any other version stop counting. Says whether the block was kept.
  bool store(const Handle& file, Version version, uint64_t block, std::string_view data);
  // A reader out of sequence is about to fetch the block. A full cache takes it only if that has happened lately
  // before, since otherwise it would most likely be written and evicted for nothing.
  void note_stray_miss(const Handle& file, uint64_t block);
  void apply(const Handle& file, const Patch& patch);
  void erase(const Handle& file);
  // Call it before the store's last sync. It spares the next start the search for files that a crash has left.
  void note_orderly_stop();
  // `visit` may erase.
  Task<void> for_each_file(std::function<void(const Handle&)> visit);

  // A large file's blocks outlive their version, and count as absent until they are renewed. These three take a block
  // of any version, so only a digest can tell whether it is the wanted one.
  std::optional<uint64_t> older_checksum(const Handle& file, uint64_t block);
  Task<void> read_older(Handle file, uint64_t block, std::span<char> into);
  // Says whether the stored block is `data`, and so belongs to `version` now.
  bool renew(const Handle& file, Version version, uint64_t block, std::string_view data);

  // Afterwards the file has no block that is not of `version`, except for older ones within its `size`.
  void move_on(const Handle& file, Version version, std::optional<uint64_t> size = {});

  // Evicts down to the capacity.
  void trim() { evict_down_to(capacity()); }
  // For a disk that is full before the cache is. Says whether there was anything to evict.
  bool evict_some(const FileTest& is_spared = {});
  // Of the small files that were last read no later than that.
  void free_memory(Instant unread_since);
  uint64_t bytes() const { return order_.weight(); }
  uint64_t capacity() const { return capacity_(); }

 private:
  using Id = uint64_t;
  struct Content {
    Handle file;
    Version version = Version::none;
    uint64_t blocks = 0;
    uint32_t generation = 0;  // Only blocks of this generation are of the version.

    static auto fields(auto& self) { return std::tie(self.file, self.version, self.blocks, self.generation); }
  };
  struct Block {
    uint32_t length = 0;
    uint64_t checksum = 0;
    uint64_t stamp = 0;
    uint32_t generation = 0;

    static auto fields(auto& self) { return std::tie(self.length, self.checksum, self.stamp, self.generation); }
  };
  struct Stray {
    uint64_t number = 0;  // Among all stray misses.
    bool is_unwanted = false;
  };
  struct SmallFile {
    std::string data;  // Empty while it has been read only once.
    Instant last_read;
  };
  static constexpr size_t kSmallFileBytes = 16 * MiB;
  static constexpr size_t kStrays = 16384;
  static constexpr size_t kOpenFiles = 128;
  static constexpr uint64_t kWorthKeeping = 8;  // Blocks. Less is hardly worth the hashing.

  std::optional<Content> content_of(const Handle& file, Version version);
  bool holds(const Handle& file, Version version) { return content_of(file, version).has_value(); }
  std::optional<Block> current_block(const Content& content, uint64_t block);
  std::shared_ptr<File> open(Id id, Disk::Open how);
  bool recall_small_file(Id id, const Block& block, std::span<char> into);
  void note_small_file(Id id, const Block& block, std::span<char> data);
  bool take_refusal(Id id, uint64_t block);
  std::optional<std::string> read_now(Id id, uint64_t block);
  void patch_block(const Handle& file, Version version, uint64_t at, std::string_view data, uint64_t zeros_from);
  void erase_from(Id id, uint64_t first_block);
  void erase_block(Id id, uint64_t block);
  void remove_file(Id id);
  void evict_down_to(uint64_t room, const FileTest& is_spared = {});
  Task<void> sweep();

  Runtime& runtime_;
  Disk& disk_;
  KeyValueStore& store_;
  std::function<uint64_t()> capacity_;
  UseOrder order_;
  Lru<Id, std::shared_ptr<File>> open_files_{kOpenFiles};
  Lru<uint64_t, SmallFile> small_files_{kSmallFileBytes};  // By id and checksum, so no entry is ever out of date.
  Lru<uint64_t, Stray> strays_{kStrays};
  uint64_t stray_misses_ = 0;
  bool is_swept_ = false;
  Instant paused_until_;
  log::Trouble trouble_;
  Scope scope_;
};

}  // namespace tailorfs
