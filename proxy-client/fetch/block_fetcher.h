#pragma once

#include "proxy-client/cache/remote.h"

namespace tailorfs {

// Reads file content from the cache, the server or a Supplier, and reads ahead of sequential readers. Callers that want
// the same block share one fetch.
//
// A block is "nearby" if it need not cross the link, because a peer or an older copy in the cache has it.
class BlockFetcher {
 public:
  struct Fetched {
    std::optional<Bytes> data;  // None if the file has another version now, or the server refused.
    bool waited = false;        // For the link.
  };

  BlockFetcher(Runtime& runtime, Remote& remote, BlockCache& blocks, Window& window);

  // `range` is within the file, and not empty. `begun` is called once the fetches have started, and is told whether any
  // were needed.
  Task<Fetched> read(Caller caller, Handle file, Attributes attributes, ByteRange range,
                     std::function<void(bool missed)> begun);

  // For a file whose cached attributes may no longer be trusted: whether to spend a round trip on fresh ones, and not
  // simply send the READ. It pays if the data is probably cached or nearby.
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
  // Likewise, and marks a fetch under way as needed, so that `give_up` spares it.
  bool count_on(const Subject& subject, uint64_t block);
  // Fetches blocks in one call. They must have the same caller, and none may be cached or on its way. The fetch goes on
  // if the wait is cancelled. Says whether most of them were nearby, so that the next call may ask for kNearbyBatch.
  Task<bool> fetch_many(std::vector<Wanted> blocks, Window::Slot slot);
  // A batch is a small part of the window, because an urgent reply cannot overtake a batch that is being sent.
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
    // Gets the blocks in the background, and calls `settle` for each. No more than `room` bytes may cross the link
    // under `slot`.
    virtual void supply(std::vector<Wanted> blocks, Window::Slot slot, uint64_t room) = 0;
    // A program waits for the block with that key, which may have been supplied as background work.
    virtual void hurry(const std::string& key) = 0;
  };
  void set_supplier(Supplier* supplier) { supplier_ = supplier; }
  // Ends a block's fetch, and wakes those who wait for it. There is no data if the file has another version now, or the
  // server refused.
  void settle(const Wanted& wanted, std::optional<Bytes> data, DataSource source);
  // For a block that turned out not to be nearby. If it is only read-ahead, and too far from the reader to be worth the
  // link, this cancels its fetch and returns true. The supplier must then not settle it.
  bool give_up(const Wanted& wanted);

  // Frees the content that is in memory for files whose last read was no later than that.
  void free_memory(Instant unread_since);
  uint64_t prefetched_bytes() const { return prefetched_bytes_; }

 private:
  struct Fetch {
    bool has_reader = false;
    bool is_needed = false;  // A read or a prefetch wants it, and not only read-ahead.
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
    // Some blocks before this offset were not nearby, so read-ahead stays short until then.
    uint64_t patchy_until = 0;
    Instant last_read;
    bool has_missed = false;
    bool reading_ahead = false;
    bool is_nearby = false;  // Its last block did not cross the link.
  };
  // A fetched block that stays in memory until it is read, because the disk cache lacks it or may evict it first.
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
