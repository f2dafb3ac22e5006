#pragma once

#include "common/async/keyed_locks.h"
#include "proxy-client/fetch/cached_files.h"
#include "proxy-client/whole_file/lost_writes.h"
#include "proxy-client/whole_file/seals.h"
#include "proxy-client/whole_file/transfers.h"

namespace tailorfs {

// The life of copies: fetched, written, sealed, stored, and kept for a while in case they are opened again.
//
// A file has at most one *current* copy, which new opens get: a dirty one, or that of the latest version that we know.
// Other copies live on for the opens that hold them.
class Copies {
 public:
  struct Parts {
    Runtime& runtime;
    Disk& disk;
    KeyValueStore& store;
    Link& link;
    MetadataCache& metadata;
    BlockCache& blocks;
    CachedFiles& cache;
    ClientFileSystem& below;
  };
  struct Got {
    Status status = Status::ok;
    CopyPointer copy;  // Null for anything but a regular file.
  };
  enum class Purpose : uint8_t { read, write, overwrite };

  Copies(Parts parts, const ClientOptions& options);
  ~Copies();
  // Finishes in the background the stores that a crash has interrupted.
  Task<Result<void>> recover();

  bool are_in_use() const { return parts_.cache.model().holds_whole_files() || !dirty_.empty(); }
  CopyPointer current(const Handle& file);
  // The current copy, which is fetched if need be. For `overwrite` it may be empty, and must be cut to nothing at once.
  Task<Got> get(Caller caller, Handle file, Purpose purpose);
  void note_use(Copy& copy);
  // Lays the current copy over what the server says, or ends its being current.
  void overlay(const Handle& file, Attributes& attributes);
  // Follows an append that went to the server.
  void follow_append(const Handle& file, const Wcc& change, std::string_view data);
  // The file has lost its last name.
  void discard(const Handle& file);
  void forget_clean();

  Task<ReadReply> read(CopyPointer copy, uint64_t offset, uint32_t count);
  Status write(const CopyPointer& copy, const Credential& writer, uint64_t offset, std::string_view data);
  Status resize(const CopyPointer& copy, const Credential& writer, uint64_t size);
  void follow(const CopyPointer& copy, const NewAttributes& changes, Attributes after);
  Task<Status> sync(CopyPointer copy);
  Task<Status> store(CopyPointer copy);
  // Waits for the stores of a copy that nobody waits for any more.
  Task<void> settle(CopyPointer copy);
  bool has_unkept() const;
  bool is_sealed(const Copy& copy, const Edition& edition) const { return seals_.is_durable(copy, edition); }

  LostWrites& lost_writes() { return lost_writes_; }
  // It changes whenever unstable writes are lost.
  Verifier verifier() const { return verifier_; }
  Task<Result<void>> flush();
  // For the end of this process. What is neither synced nor closed comes back as a conflict.
  Task<void> save();
  uint64_t bytes() const { return seals_.bytes(); }
  void report(ClientStatus& status) const;

 private:
  class Closer;

  CopyPointer make_copy(const Handle& file, const Attributes& attributes);
  Task<void> fetch_again(CopyPointer copy, ByteRange range);
  bool is_superseded(const Copy& copy);
  Status change(const CopyPointer& copy, const Credential& writer, const std::function<Result<void>()>& edit);
  std::shared_ptr<Edition> edition_of(const Copy& copy);
  std::shared_ptr<Edition> close(Copy& copy);
  Task<Status> send_closed(CopyPointer copy, uint64_t number);
  void note_stored(const CopyPointer& copy, const Edition& edition, const Wcc& change);
  void note_refused(Copy& copy, Edition& edition, const Wcc& change);
  Task<bool> set_aside(CopyPointer copy, Status why);
  void give_up(const CopyPointer& copy, Status why);

  Task<void> tend_forever();
  Task<void> settle_in_background(CopyPointer copy);
  Task<void> seal_unfinished(CopyPointer copy);
  // The block cache outlasts this process.
  Task<void> hand_over_stored();
  Task<void> hand_to_block_cache(CopyPointer copy);
  std::vector<Handle> idle_files() const;
  void trim();
  bool make_room();

  Parts parts_;
  uint64_t idle_bytes_;
  Duration flush_after_;
  Seals seals_;
  Transfers transfers_;
  LostWrites lost_writes_;
  Verifier verifier_;
  std::map<Handle, CopyPointer> current_;
  std::map<uint64_t, CopyPointer> dirty_;  // By id.
  std::vector<CopyPointer> unfinished_;    // Sealed by `save`. They keep their slots from being used again.
  KeyedLocks<Handle> getting_;
  Instant last_use_;
  log::Trouble trouble_;
  Condition has_work_;
  Scope scope_;
};

}  // namespace tailorfs
