#pragma once

#include "common/async/semaphore.h"
#include "proxy-client/cache/remote.h"
#include "proxy-client/pending/data/dirty_files.h"

namespace tailorfs {

// Sends one file's delayed changes to the server, as REPLAY calls, and an append as a WRITE. They stay until the origin
// has committed them under the verifier that it wrote them with.
class Replayer {
 public:
  // What all files share.
  struct Parts {
    Runtime& runtime;
    Remote& remote;
    Window& window;
    Journal& journal;
    DirtyFiles& dirty;
    Semaphore& unhurried;  // Files that nobody waits for queue here, and take one place in the window's queue.
  };

  Replayer(Parts parts, DirtyFiles::Pointer file) : parts_(parts), file_(std::move(file)) {}
  const DirtyFiles::Pointer& file() const { return file_; }

  // Sends the oldest changes: all, unless they are very many. Success may mean that another round is needed. Only one
  // round may run at a time. Damage in the journal is Status::io, and marks the file.
  Task<Status> round();
  // Sends a small range at once, beside a round. No change to the file may be delayed meanwhile. Says whether the range
  // is at the origin.
  Task<bool> send_range(ByteRange range);

 private:
  struct Round {
    uint64_t to_sequence = 0;
    uint64_t resize_sequence = 0;
    // What was due at the start. A write that replaces some of it goes in its place, or the origin would get neither.
    std::deque<ByteRange> left;
    std::vector<Piece> stand_ins;  // What has been sent of records after `to_sequence`.
    Status status = Status::ok;
    std::vector<Verifier> verifiers;
  };

  bool goes_on(const Round& round) const;
  bool has_more(Round& round) const;
  std::vector<Piece> next_batch(Round& round) const;
  // Reads what has not been checked yet, so that no part of the file goes before damage to another is found.
  Task<void> look_for_damage();
  Task<Window::Slot> wait_for_room(uint64_t bytes);
  Task<void> send(Round* round, link::ReplayArgs args, std::vector<Piece> pieces, Window::Slot slot);
  Task<Status> send_append();
  Task<void> retire(const Round* round);

  Parts parts_;
  DirtyFiles::Pointer file_;
  uint32_t range_waiters_ = 0;
  std::vector<ByteRange> in_flight_;
  uint64_t checked_to_ = 0;  // The pieces up to this sequence number have been read and found sound.
  Semaphore checking_{1};
};

}  // namespace tailorfs
