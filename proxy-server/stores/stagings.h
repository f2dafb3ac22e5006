#pragma once

#include <map>
#include <set>

#include "common/async/scope.h"
#include "common/storage/disk.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {

// A file in the server's folder "staging", which is removed with this object unless it is kept. Each of its blocks has
// a checksum in memory, so a read of what the disk has damaged fails.
class Staging {
 public:
  struct Checksum {
    uint64_t offset = 0;
    uint64_t value = 0;

    static auto fields(auto& self) { return std::tie(self.offset, self.value); }
  };

  Staging(Runtime& runtime, Disk& disk, std::string name, std::shared_ptr<File> file)
      : runtime_(runtime), disk_(disk), name_(std::move(name)), file_(std::move(file)) {}
  Staging(const Staging&) = delete;
  ~Staging();

  const std::string& name() const { return name_; }
  // What was never written reads as zeros.
  Task<Result<Bytes>> read(ByteRange range);
  // Each extent starts with a block.
  Task<Result<void>> write(std::vector<link::ReplayArgs::Extent> extents);
  Task<Result<void>> sync();

  std::vector<Checksum> checksums() const;
  // For a staging of the last run. Fails unless its blocks have these checksums.
  Task<Result<void>> confirm(std::vector<Checksum> checksums);

  bool is_kept = false;                // A durable record names it.
  std::set<uint64_t> blocks;           // The offsets of those that a client has staged.
  Handle source;                       // If it is a snapshot: of which file,
  std::optional<Attributes> snapshot;  // and in which state.

 private:
  Runtime& runtime_;
  Disk& disk_;
  std::string name_;
  std::shared_ptr<File> file_;
  std::map<uint64_t, uint64_t> checksums_;  // By offset. A block of zeros has none, so holes take no memory.
};

// The stagings that clients have named. One may go at any time, and its client then starts again.
class Stagings {
 public:
  using Pointer = std::shared_ptr<Staging>;
  using Key = std::pair<ClientId, link::StagingId>;

  Stagings(Runtime& runtime, Disk& disk) : runtime_(runtime), disk_(disk) {}

  // Removes what an earlier run has left, but for `kept`.
  void sweep(const std::set<std::string>& kept);
  // For one that a durable record names, and that therefore stays.
  Task<Result<Pointer>> reopen(std::string name, std::vector<Staging::Checksum> checksums);
  Result<Pointer> make();

  Pointer find(Key key);
  void put(Key key, Pointer staging);
  void erase(Key key) { named_.erase(key); }

 private:
  struct Named {
    Pointer staging;
    Instant used;
  };

  Result<Pointer> open(const std::string& name, Disk::Open how);
  Task<void> expire();

  Runtime& runtime_;
  Disk& disk_;
  std::map<Key, Named> named_;
  Scope expiring_;
};

}  // namespace tailorfs
