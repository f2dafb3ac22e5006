#pragma once

#include "proxy-client/api/file_errors.h"
#include "proxy-client/pending/copies/copy_manifests.h"
#include "proxy-client/pending/copies/copy_table.h"
#include "proxy-client/pending/copies/transfers.h"
#include "proxy-client/pending/copies/unstable_writes.h"

namespace tailorfs {

// Takes dirty copies to the local disk at a sync, and to the origin or into a conflict at a close. A closer runs the
// store itself, so that giving up cancels it. The scheduler runs those of orphans.
class CopyFlusher {
 public:
  struct Parts {
    Runtime& runtime;
    MetadataCache& metadata;
    Scheduler& scheduler;
    ConflictStore& conflicts;
    FileErrors& errors;
    CopyTable& table;
    CopyManifests& manifests;
    Transfers& transfers;
    UnstableWrites& unstable;
  };

  explicit CopyFlusher(Parts parts) : parts_(parts), verifier_(Verifier{parts.runtime.random()}) {}

  // Call it when a copy has become dirty.
  void enlist(const CopyPointer& copy);
  // Marks the present content as one to be stored.
  SnapshotPointer close(Copy& copy);
  Task<Status> sync(CopyPointer copy);
  // Closes it, and waits for that store.
  Task<Status> store(CopyPointer copy);
  // Waits for the stores of an orphan. The copy may be null.
  Task<void> settle(CopyPointer copy);
  // The file has lost its last name.
  void discard(const Handle& file);
  Task<Result<void>> flush_all();
  // For the end of this process. What is neither synced nor closed comes back as a conflict.
  Task<void> save();

  // It changes whenever unstable writes are lost.
  Verifier verifier() const { return verifier_; }
  void report(ClientStatus& status) const;

 private:
  SnapshotPointer snapshot_of(const Copy& copy);
  Task<Status> send_closed(CopyPointer copy, uint64_t number);
  Task<void> send_first(CopyPointer copy);
  void note_stored(const CopyPointer& copy, const Wcc& change);
  Task<void> set_aside(CopyPointer copy);
  Task<Result<uint64_t>> copy_content(Content content, ConflictFile* conflict);
  void forget(const CopyPointer& copy);
  Task<void> list_unfinished(CopyPointer copy);

  Parts parts_;
  Verifier verifier_;
  KeyedLocks<uint64_t> storing_;  // By copy.
  Scheduler::Lane lane_{parts_.scheduler, [] { return 0.0; }};
};

}  // namespace tailorfs
