#pragma once

#include "common/storage/key_value_store.h"
#include "proxy-client/whole_file/copy.h"

namespace tailorfs {

// The local disk's side of copies: their slots, and what must outlast a crash.
//
// A seal lists the slots of one edition. Those that were written here are synced first. Those that were fetched are
// not, since the server has them too; a checksum tells whether they have survived.
class Seals {
 public:
  static constexpr std::string_view kKeyPrefix = "w";

  Seals(Runtime& runtime, Disk& disk, KeyValueStore& store, const RoomMaker& make_room);

  // Call it before copies are dropped at the end of this process, so that their slots keep their data.
  void freeze();

  Slots& fetched() { return *fetched_; }
  Slots& written() { return *written_; }
  uint64_t bytes() const { return fetched_->bytes() + written_->bytes(); }

  // The copies that would be recovered from `store`.
  static uint64_t count(KeyValueStore& store);
  // For a store that may have lost seals: keeps every block that was written here, if any, as one conflict.
  static Result<void> keep_unlisted_blocks(Runtime& runtime, Disk& disk, bool may_have_seals);
  // Call it first. Each copy is dirty, and has its sealed edition as closed.
  Task<Result<std::vector<CopyPointer>>> recover();
  // Does nothing if a later edition is sealed or stored.
  Task<Result<void>> seal(CopyPointer copy, std::shared_ptr<Edition> edition);
  bool is_durable(const Copy& copy, const Edition& edition) const;
  // Call it when the copy's base has moved on.
  void update(const Copy& copy);
  void erase(Copy& copy);

  // Writes the content to the folder of conflicts, and syncs it. Gives its path.
  Task<Result<std::string>> keep_as_conflict(Content content, std::string path, std::string reason);

 private:
  struct Record;

  Record record_of(const Copy& copy, const Edition& edition) const;
  Task<Result<std::string>> write_conflict(Content content, std::string path, std::string reason);

  Runtime& runtime_;
  Disk& disk_;
  KeyValueStore& store_;
  RoomMaker make_room_;
  std::shared_ptr<Slots> fetched_;
  std::shared_ptr<Slots> written_;
  bool is_folder_synced_ = false;
  Scope scope_;
};

}  // namespace tailorfs
