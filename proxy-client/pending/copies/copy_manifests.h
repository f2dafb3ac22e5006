#pragma once

#include "common/async/keyed_locks.h"
#include "proxy-client/pending/conflicts/conflict_store.h"
#include "proxy-client/pending/copies/copy.h"

namespace tailorfs {

// The list of the slots of one snapshot, with all else that its store needs. It is stored as a note of the journal.
struct CopyManifest {
  static constexpr char kKeyLetter = 'w';

  struct Block {
    uint64_t offset = 0;
    bool was_written = false;
    uint64_t index = 0;
    uint32_t length = 0;
    uint64_t checksum = 0;

    static auto fields(auto& self) {
      return std::tie(self.offset, self.was_written, self.index, self.length, self.checksum);
    }
  };

  uint64_t copy = 0;
  Handle file;
  std::string path;
  Attributes known;
  Wcc::Before origin;
  std::optional<std::vector<uint64_t>> changed;  // Against `origin`.
  RequestId request;
  Credential writer;
  bool is_partial = false;
  uint64_t size = 0;
  WallTime mtime;
  std::vector<Block> blocks;

  static auto fields(auto& self) {
    return std::tie(self.copy, self.file, self.path, self.known, self.origin, self.changed, self.request, self.writer,
                    self.is_partial, self.size, self.mtime, self.blocks);
  }
};

// The local disk's side of copies: their slots, and for each copy the one snapshot that would outlast a crash, which is
// called *listed*. This object holds every snapshot whose manifest a crash could bring back, so its slots stay.
//
// The slots that were written here are synced before their manifest. Those that were fetched are not, since the server
// has them too; a checksum tells whether they have survived.
class CopyManifests {
 public:
  CopyManifests(Runtime& runtime, Disk& disk, Journal& journal, const RoomMaker& make_room);

  // Call it at the end of this process, before any copy goes.
  void keep_slots();
  Slots& fetched() { return *fetched_; }
  Slots& written() { return *written_; }
  uint64_t bytes() const { return fetched_->bytes() + written_->bytes(); }

  // For a folder that may have lost manifests: keeps every block that was written here, if any, as one conflict. It
  // blocks. `damaged` names what has lost them.
  static Result<void> keep_unlisted_blocks(Runtime& runtime, Disk& disk, std::string_view damaged);
  // Call it first. Each copy is dirty, and has its listed snapshot as closed.
  Task<Result<std::vector<CopyPointer>>> recover();

  // Makes the snapshot durable. It does nothing if a later one is listed or stored.
  Task<Result<void>> list(CopyPointer copy, SnapshotPointer snapshot);
  // Null if there is none.
  SnapshotPointer listed(const Copy& copy) const;
  bool is_durable(const Copy& copy, const SnapshotPointer& snapshot) const;
  // Call it when the copy's base or its snapshot's request has changed.
  void update(const Copy& copy);
  void erase(const Copy& copy);

 private:
  Result<CopyPointer> recover_copy(const CopyManifest& manifest,
                                   std::vector<std::pair<std::shared_ptr<Slot>, uint64_t>>& checksums);
  Task<Result<void>> sync_slots(SnapshotPointer snapshot, bool with_fetched);
  Task<void> outlive_manifest(std::string key, SnapshotPointer old, bool is_stored);

  Runtime& runtime_;
  Disk& disk_;
  Journal& journal_;
  RoomMaker make_room_;
  std::shared_ptr<Slots> fetched_;
  std::shared_ptr<Slots> written_;
  std::map<uint64_t, SnapshotPointer> listed_;  // By copy.
  KeyedLocks<uint64_t> listing_;
  bool is_folder_synced_ = false;
  Scope outliving_;
};

}  // namespace tailorfs
