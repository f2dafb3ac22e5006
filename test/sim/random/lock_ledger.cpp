#include "test/sim/random/lock_ledger.h"

#include <fmt/format.h>

#include <algorithm>
#include <functional>

namespace tailorfs::sim {

LockLedger::Hold& LockLedger::enter(size_t client, bool is_exclusive, bool is_void) {
  for (Hold& other : holds_) {
    if (!is_exclusive && !other.is_exclusive) continue;
    if (!other.is_void)
      throw Failure(fmt::format("clients {} and {} both hold the lock on {}", other.client, client, name_));
    other.is_overtaken = other.is_overtaken || other.client != client;
  }
  return holds_.emplace_back(Hold{client, is_exclusive, is_void});
}

void LockLedger::leave(const Hold& hold) {
  std::erase_if(holds_, [&](const Hold& each) { return &each == &hold; });
}

void LockLedger::note_read(const Hold& hold, uint64_t value) {
  if (hold.is_void) return;
  auto seen = writes_.end() - 1;
  while (seen->value != value && (seen->may_be_lost || seen->is_shaky())) --seen;
  if (seen->value != value) {
    throw Failure(fmt::format("client {} saw {} in {}, where an earlier holder wrote {}", hold.client, value, name_,
                              seen->value));
  }
  // Its own client may see what the origin never gets. What another has not seen must never come.
  if (seen->client == hold.client || std::any_of(seen, writes_.end(), std::mem_fn(&Write::is_shaky))) return;
  if (seen->is_orphan) {
    seen->may_be_lost = false;
    writes_.erase(seen + 1, writes_.end());
  } else {
    writes_ = {Write{value}};
  }
}

void LockLedger::note_write(const Hold& hold, uint64_t value) {
  if (!hold.is_overtaken) writes_.push_back({value, hold.client, false, hold.is_void});
}

void LockLedger::note_sync(uint64_t value) {
  for (Write& write : writes_) write.is_synced = write.is_synced || write.value == value;
}

void LockLedger::note_crash(size_t client) {
  std::erase_if(holds_, [client](const Hold& hold) { return hold.client == client; });
  for (Write& write : writes_) {
    if (write.client == client && !write.is_synced && !write.is_orphan) write.may_be_lost = write.is_orphan = true;
  }
}

void LockLedger::note_origin_crash() {
  for (Write& write : writes_) write.has_met_origin_crash = true;
}

void LockLedger::note_lapse(size_t client) {
  for (Hold& hold : holds_) hold.is_void = hold.is_void || hold.client == client;
  for (Write& write : writes_) write.may_be_lost = write.may_be_lost || write.client == client;
}

}  // namespace tailorfs::sim
