#pragma once

#include "proxy-client/cache/remote.h"

namespace tailorfs {

// Reads file content from the cache, the server or a supplier, and ahead of sequential readers. Callers that want the
// same block share one fetch.
class BlockFetcher {
 public:
  struct Fetched {
    std::optional<Bytes> data;  // None if the file has left that version, or the server refused.
    bool waited = false;        // For the link.
  };

  BlockFetcher(Runtime& runtime, Remote& remote, BlockCache& blocks, Window& window);

  // `range` is within the file, and not empty. `begun` hears whether anything is missing, once that is on its way.
  Task<Fetched> read(Caller caller, Handle file, Attributes attributes, ByteRange range,
                     std::function<void(bool missed)> begun);

  // For a file whose attributes have lapsed: whether fresh ones may save more than their round trip.
  bool is_worth_revalidating(const ReadArgs& args, const Attributes& old);

  // One version of a file, and who reads it.
  struct Subject {
    Caller caller;
    Handle file;
    Version version;
    uint64_t size;

    std::string key(uint64_t block) const { return pack(file, version, block); }
    uint64_t length_of(uint64_t block) const { return std::min(kBlockSize, size - block * kBlockSize); }
    ReadArgs read_of(uint64_t block) const {
      return {file, block * kBlockSize, static_cast<uint32_t>(length_of(block))};
    }
  };
  struct Wanted {
    Subject subject;
    uint64_t block;
  };
  // Whether the block is cached or on its way.
  bool is_coming(const Subject& subject, uint64_t block);
  // Likewise, and then it is not given up.
  bool count_on(const Subject& subject, uint64_t block);
  // Fetches blocks that are not coming, for one caller, in one call. The fetch outlives a cancelled wait. Says whether
  // most of it was found nearby, so that the next call may ask for kNearbyBatch.
  Task<bool> fetch_many(std::vector<Wanted> blocks, Window::Slot slot);
  // An urgent reply waits for the batch before it, so a batch is a small part of the window.
  static uint64_t batch_size(const Window& window) {
    return std::clamp(window.capacity() / 8, kBlockSize, kLargestBatch);
  }
  static constexpr uint64_t kLargestBatch = 512 * KiB;
  static constexpr uint64_t kNearbyBatch = 4 * MiB;

  // Takes the place of READ and FETCH where that may spare the link. One must be set before the first read.
  class Supplier {
   public:
    virtual ~Supplier() = default;
    virtual bool may_find_nearby(const Handle& file, uint64_t block) = 0;
    // Settles each block, later. No more than `room` bytes may cross the link under `slot`.
    virtual void supply(std::vector<Wanted> blocks, Window::Slot slot, uint64_t room) = 0;
    // A program waits for the block with that key, which may have been supplied as background work.
    virtual void hurry(const std::string& key) = 0;
  };
  void set_supplier(Supplier* supplier) { supplier_ = supplier; }
  // Without data if the file has left that version, or the server refused.
  void settle(const Wanted& wanted, std::optional<Bytes> data, DataSource source);
  // For a block that must cross the link after all. Says whether it was read further ahead than is worth that, and then
  // it needs no settling.
  bool give_up(const Wanted& wanted);

  // Frees the content that is in memory for files whose last read was no later than that.
  void free_memory(Instant unread_since);
  uint64_t prefetched_bytes() const { return prefetched_bytes_; }

 private:
  struct Fetch {
    bool has_reader = false;
    bool is_needed = false;  // It is more than read-ahead.
    bool done = false;
    DataSource source = DataSource::server;
    std::optional<Bytes> data;
    Condition ended;
  };
  struct Reader {
    Subject subject;
    uint64_t position = 0;  // Where its last read ended.
    uint64_t run = 0;       // Bytes read in sequence.
    uint64_t next_block = 0;
    uint64_t end_block = 0;
    uint64_t patchy_until = 0;  // Up to here, not all is nearby.
    Instant last_read;
    bool has_missed = false;
    bool reading_ahead = false;
    bool is_nearby = false;  // Its last block did not cross the link.
  };
  // A fetched block that the disk may not keep until it is read.
  struct Unread {
    Bytes data;
    Handle file;
    Version version;
  };
  // What a sequential reader of cached data is expected to want next.
  struct Prepared {
    Handle file;
    Version version = Version::none;
    uint64_t offset = 0;
    Bytes data;
  };
  static constexpr size_t kReaders = 64;
  static constexpr size_t kMostAhead = 32 * MiB;
  static constexpr size_t kMostUnread = kMostAhead + 4 * MiB + kNearbyBatch;

  std::shared_ptr<Reader> note_read(const Subject& subject, ByteRange range);
  uint64_t most_ahead_on_link() const;
  Task<void> free_memory_forever();
  Task<void> prepare(std::shared_ptr<Reader> reader, uint64_t size);
  Task<void> read_ahead(std::shared_ptr<Reader> reader);
  std::shared_ptr<Fetch> expect(const Wanted& wanted, bool has_reader);
  bool needs_supplier(const std::vector<Wanted>& blocks);
  void start(std::vector<Wanted> blocks, Window::Slot slot);
  Task<void> fetch(Wanted wanted, Window::Slot slot);
  Task<void> fetch_batch(std::vector<Wanted> blocks, Window::Slot slot);
  void settle(const Wanted& wanted, const ReadReply& reply);
  Task<void> fill(Subject subject, uint64_t block, std::span<char> into, Semaphore* pace, Fetched* outcome);

  Runtime& runtime_;
  Remote& remote_;
  BlockCache& blocks_;
  Window& window_;
  Supplier* supplier_ = nullptr;
  std::unordered_map<std::string, std::shared_ptr<Fetch>> fetches_;
  Lru<std::string, Unread> unread_{kMostUnread};
  Lru<Handle, std::shared_ptr<Reader>> readers_{kReaders};
  Prepared prepared_;
  Scope preparing_;
  uint64_t prefetched_bytes_ = 0;
  Scope scope_;
};

}  // namespace tailorfs
