#pragma once

#include <functional>
#include <memory>
#include <string>

#include "common/storage/disk.h"
#include "rpc/link/link.h"

namespace tailorfs {

// One entry of the journal. Each stands alone, because the entries before it may be gone.
struct JournalRecord {
  static constexpr size_t kMaxWrite = 64 * KiB;

  // The numbers are stored.
  enum class Kind : uint8_t {
    write = 1,      // `length` bytes at `offset` follow.
    resize,         // To `attributes.size`.
    flushed,        // The file's records up to the sequence number in `offset` are void.
    synced,         // All records up to the sequence number in `offset` were durable when this was written.
    times,          // Only `attributes` change.
    name,           // A packed DelayedName follows.
    names_flushed,  // A packed list follows, of the orders of DelayedNames that are void.
    removal,        // `offset` is 1 before this client asks to remove the file's last name, and 0 if that has failed.
    // Since format 2.
    note,  // The new value of the note whose key is `path` follows. `offset` is 1 if it may use the reserve.
    note_erased,
    // A write that the server places at the end of the file, once, as `request`; `offset` is a guess. Without data, it
    // gives the last one a new `request`.
    append,
  };

  Kind kind = Kind::write;
  uint64_t sequence = 0;
  uint64_t offset = 0;
  uint32_t length = 0;
  uint64_t checksum = 0;  // Of the data.
  Handle file;
  Credential credential;
  bool exclusive = false;
  Wcc::Before base;
  link::DirtyAttributes attributes;  // After this change.
  RequestId request;
  std::string path;  // Of a change: only for messages.

  static auto fields(auto& self) {
    return std::tie(self.kind, self.sequence, self.offset, self.length, self.checksum, self.file, self.credential,
                    self.exclusive, self.base, self.attributes, self.request, self.path);
  }
};

// Where the data that follows a record lies. It can be read even after the journal has deleted that segment.
struct RecordData {
  struct Source {
    std::string name;
    std::shared_ptr<File> file;
  };

  // Blocks, so call it on a worker. EBADMSG if the data is damaged.
  Result<Bytes> read() const;

  std::shared_ptr<const Source> segment;
  uint64_t position = 0;
  uint32_t length = 0;
  uint64_t checksum = 0;
  bool was_found_damaged = false;  // During recovery.
};

using RecordVisitor = std::function<void(const JournalRecord& record, const RecordData& data)>;

}  // namespace tailorfs
