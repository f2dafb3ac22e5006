#pragma once

#include "proxy-client/pending/copies/copy_flusher.h"

namespace tailorfs {

// Gets, reads and writes whole copies of files, and owns the parts that keep and store them.
class Copies {
 public:
  struct Parts {
    Runtime& runtime;
    Disk& disk;
    Link& link;
    MetadataCache& metadata;
    BlockCache& blocks;
    CachedFiles& cache;
    Journal& journal;
    Scheduler& scheduler;
    ConflictStore& conflicts;
    FileErrors& errors;
    ClientFileSystem& below;
  };
  struct Got {
    Status status = Status::ok;
    CopyPointer copy;  // Null for anything but a regular file.
  };
  enum class Purpose : uint8_t { read, write, overwrite };

  Copies(Parts parts, const RoomMaker& make_room, uint64_t idle_bytes);
  ~Copies() { manifests_.keep_slots(); }
  // Hands the stores that a crash has interrupted to the scheduler.
  Task<Result<void>> recover();

  CopyTable& table() { return table_; }
  CopyFlusher& flusher() { return flusher_; }
  CopyManifests& manifests() { return manifests_; }
  UnstableWrites& unstable_writes() { return unstable_; }

  // The current copy, which is fetched if need be. For `overwrite` it may be empty, and must be cut to nothing at once.
  Task<Got> get(Caller caller, Handle file, Purpose purpose);
  Task<ReadReply> read(CopyPointer copy, uint64_t offset, uint32_t count);
  Status write(const CopyPointer& copy, const Credential& writer, uint64_t offset, std::string_view data);
  Status resize(const CopyPointer& copy, const Credential& writer, uint64_t size);
  // These two follow a SETATTR without a size, and an append, that went to the server.
  void follow(const CopyPointer& copy, const NewAttributes& changes, const Attributes& after);
  void follow_append(const Handle& file, const Wcc& change, std::string_view data);

  uint64_t bytes() const { return manifests_.bytes(); }
  void report(ClientStatus& status) const;

 private:
  Task<void> fetch_again(CopyPointer copy, ByteRange range);
  Status change(const CopyPointer& copy, const Credential& writer, const std::function<Result<void>(Content&)>& edit);
  Task<void> tend_forever();

  Parts parts_;
  CopyManifests manifests_;
  CopyTable table_;
  Transfers transfers_;
  UnstableWrites unstable_;
  CopyFlusher flusher_;
  KeyedLocks<Handle> getting_;
  log::Trouble trouble_;
  Scope scope_;
};

}  // namespace tailorfs
