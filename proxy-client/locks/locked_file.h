#pragma once

#include "common/async/condition.h"
#include "rpc/link/delayed_names.h"
#include "rpc/link/lock_calls.h"
#include "rpc/locks/lock_queue.h"

namespace tailorfs {

// All that a client has of one file's locks. It does no I/O.
struct LockedFile {
  // Whether it judges requests without telling the server.
  bool judges() const { return right != 0 || is_local; }
  bool is_leaving() const { return published < departures; }
  bool has_holdings() const;
  // No program has a lock or a request.
  bool is_unused() const { return queue.held.empty() && queue.requests.empty(); }
  // Leaves out the file and its path.
  link::LockReport report() const;

  link::EntryRef place;  // Where it was last seen.
  LockQueue queue;
  uint64_t right = 0;     // As in LockReport.
  bool is_local = false;  // The server must not hear of it, or cannot.
  // Counts of the times that a lock or the right has been given up, and of those whose data is at the origin.
  uint64_t departures = 0;
  uint64_t published = 0;
  // Counts of the server's grants, and of those since which the data has been refreshed.
  uint64_t arrivals = 0;
  uint64_t refreshed = 0;
  uint64_t losses = 0;
  link::Tenure noted = link::Tenure::none;  // See LockNotes.
  Condition changed;                        // A request has a new verdict, or the locks are lost.

  // For the cache's bookkeeping.
  size_t counted = 0;
  std::optional<std::list<std::pair<Instant, Handle>>::iterator> idle;
};

}  // namespace tailorfs
