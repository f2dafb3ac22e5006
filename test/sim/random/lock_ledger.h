#pragma once

#include <list>
#include <string>
#include <vector>

#include "test/sim/world/virtual_runtime.h"

namespace tailorfs::sim {

// The checker of one value that a lock guards. It throws Failure if two holders conflict, or if a holder does not see
// what earlier ones wrote.
class LockLedger {
 public:
  struct Hold {
    size_t client = 0;
    bool is_exclusive = false;
    bool is_void = false;       // Its client may have lost its lease.
    bool is_overtaken = false;  // And another client has had the lock since.
  };

  explicit LockLedger(std::string name) : name_(std::move(name)) {}

  // The result lasts until `leave`, or until its client crashes.
  Hold& enter(size_t client, bool is_exclusive, bool is_void);
  void leave(const Hold& hold);
  void note_read(const Hold& hold, uint64_t value);
  // Call it before the write.
  void note_write(const Hold& hold, uint64_t value);
  void note_sync(uint64_t value);

  // Its programs end, and their unsynced writes may.
  void note_crash(size_t client);
  // What was not synced is lost with the origin, unless its client lives to send it again.
  void note_origin_crash();
  // All that the client has not passed on may become a conflict.
  void note_lapse(size_t client);

 private:
  struct Write {
    uint64_t value = 0;
    size_t client = SIZE_MAX;  // None once another has seen it.
    bool is_synced = false;
    bool may_be_lost = false;
    bool is_orphan = false;  // Its client crashed before a sync.
    bool has_met_origin_crash = false;

    // Caches may then keep what the origin has lost.
    bool is_shaky() const { return is_orphan && has_met_origin_crash; }
  };

  std::string name_;
  std::list<Hold> holds_;
  std::vector<Write> writes_{Write()};
};

}  // namespace tailorfs::sim
