#pragma once

#include <array>
#include <atomic>
#include <map>
#include <mutex>
#include <set>

#include "common/storage/disk.h"
#include "proxy-client/pending/conflicts/room.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {

class Slots;

// The room for one block, which is free again with its last pointer. Nobody changes a slot that is shared.
// Each of its pages has a checksum in memory, so a read of what the disk has damaged fails.
class Slot {
 public:
  Slot(std::shared_ptr<Slots> owner, uint64_t index);
  Slot(const Slot&) = delete;
  ~Slot();

  const Slots& owner() const { return *owner_; }
  uint64_t index() const { return index_; }
  uint64_t length() const { return length_; }  // Zeros follow.

  Result<void> write(uint64_t start, std::string_view data);
  // These two leave alone the part of `into` that is past the length. Only the second may wait for the device.
  bool read_from_memory(uint64_t start, std::span<char> into) const;
  Result<void> read(uint64_t start, std::span<char> into) const;

  // Writes `block` over what the disk has damaged, if that is what the slot should hold.
  void mend(std::string_view block);

  // The system may drop the pages of a failed sync, and tells only one caller. This writes them again for the next.
  Result<void> renew_after_failed_sync();

  // What a manifest keeps of it.
  uint64_t checksum() const;
  // For a slot of the last run, which is lost until this has found its content. It may wait for the device.
  void confirm(uint64_t listed_checksum);
  bool is_lost() const { return is_lost_; }

 private:
  friend Slots;
  static constexpr uint64_t kPage = 4 * KiB;

  bool read_checked(uint64_t start, std::span<char> into, bool may_wait) const;
  // In these two, `start` is that of a page, and `data` ends with a page or with the slot.
  bool has_pages(uint64_t start, std::string_view data) const;
  void note_pages(uint64_t start, std::string_view data);
  bool adopt_pages(uint64_t start, uint64_t end);
  void grow_to(uint64_t length);

  std::shared_ptr<Slots> owner_;
  uint64_t index_;
  uint64_t length_ = 0;
  uint64_t failed_syncs_;  // The owner's, before all of it was last written.
  std::array<uint32_t, link::kStoreBlock / kPage> page_checksums_{};
  bool is_lost_ = false;
};

// One sparse local file, cut into slots.
class Slots : public std::enable_shared_from_this<Slots> {
 public:
  // `make_room` may free slots.
  Slots(Disk& disk, std::string name, RoomMaker make_room)
      : disk_(disk), name_(std::move(name)), make_room_(std::move(make_room)) {}

  // Takes over a slot of the last run. Then `sweep` frees the rest, and only then may slots be made.
  Result<std::shared_ptr<Slot>> recover(uint64_t index, uint64_t length);
  void sweep();
  Result<std::shared_ptr<Slot>> make();
  // False if no slot was ever made.
  bool has_file() const { return file_ != nullptr; }
  // For a worker. It needs the file.
  Result<void> sync();
  uint64_t failed_syncs() const { return failed_syncs_; }
  // From now on, freed slots keep their data: the process is ending, and the next one may want it.
  void freeze() { is_frozen_ = true; }
  uint64_t bytes() const { return bytes_; }

 private:
  friend Slot;

  Disk& disk_;
  std::string name_;
  RoomMaker make_room_;
  std::shared_ptr<File> file_;
  std::map<uint64_t, std::weak_ptr<Slot>> recovered_;
  std::set<uint64_t> free_;
  uint64_t end_ = 0;
  uint64_t bytes_ = 0;
  std::atomic<uint64_t> failed_syncs_ = 0;
  std::mutex syncing_;  // So that a failure is counted before a later sync can succeed.
  bool is_frozen_ = false;
};

// A whole file on the local disk. Copying it shares the blocks, and either side may then be written.
struct Content {
  using Blocks = std::map<uint64_t, std::shared_ptr<Slot>>;  // By offset. One that is missing is zeros.
  static constexpr uint64_t kHolesPerBlock = 64;

  Result<void> write(Slots& slots, uint64_t offset, std::string_view data);
  Result<void> resize(Slots& slots, uint64_t new_size);
  // Cut to the size. It reads what the content is at the call.
  Task<Result<Bytes>> read(Runtime& runtime, ByteRange range) const;
  // Whether a step for each block up to `end` would be far more work than its data is worth.
  bool is_mostly_holes(uint64_t end) const { return end / link::kStoreBlock / kHolesPerBlock > blocks.size(); }
  // The offsets, below the size, of the blocks that it does not share with `base`.
  std::vector<uint64_t> changes_from(const Content& base) const;

  Blocks blocks;
  uint64_t size = 0;
  WallTime mtime;
};

}  // namespace tailorfs
