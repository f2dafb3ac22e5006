#pragma once

#include "rpc/link/wait_reason.h"

namespace tailorfs {

// The operations that are on the link now, and what the server has said of them. From these it tells why a program's
// call waits.
class SentCalls {
 public:
  // One sending, for as long as it exists. It is the current errand's own.
  class Entry : ListNode {
   public:
    // `file` may be null, and must outlive it.
    Entry(SentCalls& calls, uint32_t xid, const Handle* file, size_t bytes, bool goes_up);
    ~Entry() { bytes_in_flight_ -= bytes_; }

   private:
    friend SentCalls;

    ErrandRef errand_;
    uint32_t xid_;
    const Handle* file_;
    size_t bytes_;
    bool goes_up_;
    uint64_t& bytes_in_flight_;
    Instant since_;
    std::optional<WaitReason> holdup_;
  };
  struct LinkState {
    Duration round_trip;
    uint64_t window_up;
    uint64_t window_down;
    uint64_t bytes_moved;  // Both ways, so far.
    uint64_t bytes_received;
    bool hears_of_waits;  // The server's release sends WAITS.
  };

  explicit SentCalls(Runtime& runtime) : runtime_(runtime) {}

  void note(const link::WaitsArgs& news);
  // Why a call on `file` waits, unless that is for plain round trips.
  std::optional<WaitReason> reason_for(const Errand& call, const Handle& file, const LinkState& link, Instant now);

 private:
  const Entry* awaited_by(const Errand& call, const Handle& file) const;

  Runtime& runtime_;
  ListNode entries_;  // The oldest first.
  uint64_t bytes_up_ = 0;
  uint64_t bytes_down_ = 0;
  // When more than a trickle last crossed the link, and its count of bytes then.
  Instant moved_at_;
  uint64_t moved_ = 0;
  Instant heard_at_;
  uint64_t heard_ = 0;
};

}  // namespace tailorfs
