#pragma once

#include <cstdint>

#include "common/async/condition.h"

namespace tailorfs {

// What a call can wait for. docs/monitoring.md explains each. Where several hold, the latest here is the one named.
enum class WaitCause : uint8_t {
  reads,
  changes,
  syncs,
  bandwidth,
  no_link,
  server,
  disk,
  journal,
  journal_room,
  origin,
  grace,
  other_client,
  locks,
};

// While it exists, it says what the current errand waits for. Without an errand it does nothing.
class WaitingFor : ListNode {
 public:
  // `whom` is a client's id.
  explicit WaitingFor(WaitCause why, uint64_t who = 0);

  const WaitCause cause;
  const uint64_t whom;

 private:
  friend Errand;
};

// One call, for as long as it is being served. It is *current* in the coroutine that makes it, and in all that this one
// awaits or spawns, however often they suspend. So code far below can say what the call waits for, without being told
// of it. A spawned task may outlive it, and then has no errand.
class Errand {
 public:
  Errand();
  Errand(const Errand&) = delete;
  virtual ~Errand();

  // Null if nothing has said what it waits for.
  const WaitingFor* obstacle() const;
  // One of its coroutines is about to wait. This must not start or resume any.
  virtual void suspend() = 0;

 private:
  friend ErrandRef;
  friend WaitingFor;

  ErrandRef outer_;
  ListNode references_;
  ListNode obstacles_;
};

}  // namespace tailorfs
