#pragma once

#include <map>
#include <set>

#include "common/disk.h"
#include "common/scope.h"
#include "rpc/whole_file.h"

namespace tailorfs {

// A file in the server's folder "staging", which is removed with this object unless it is kept.
class Staging {
 public:
  Staging(Runtime& runtime, Disk& disk, std::string name, std::shared_ptr<File> file)
      : runtime_(runtime), disk_(disk), name_(std::move(name)), file_(std::move(file)) {}
  Staging(const Staging&) = delete;
  ~Staging();

  const std::string& name() const { return name_; }
  // What was never written reads as zeros.
  Task<Result<Bytes>> read(ByteRange range);
  Task<Result<void>> write(std::vector<link::ReplayArgs::Extent> extents);
  Task<Result<void>> sync();

  bool is_kept = false;                // A durable record names it.
  std::set<uint64_t> blocks;           // The offsets of those that a client has staged.
  Handle source;                       // If it is a snapshot: of which file,
  std::optional<Attributes> snapshot;  // and in which state.

 private:
  Runtime& runtime_;
  Disk& disk_;
  std::string name_;
  std::shared_ptr<File> file_;
};

// The stagings that clients have named. One may go at any time, and its client then starts again.
class Stagings {
 public:
  using Pointer = std::shared_ptr<Staging>;
  using Key = std::pair<ClientId, link::StagingId>;

  Stagings(Runtime& runtime, Disk& disk) : runtime_(runtime), disk_(disk) {}

  // Removes what an earlier run has left, but for `kept`.
  void sweep(const std::set<std::string>& kept);
  Result<Pointer> reopen(const std::string& name);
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
