#pragma once

#include "proxy-client/cache/remote.h"
#include "proxy-client/writeback/dirty_files.h"

namespace tailorfs {

// Sends one file's delayed changes to the server. They stay until the origin has committed them under the verifier
// that it wrote them with.
class Replayer {
 public:
  Replayer(Runtime& runtime, Remote& remote, Window& window, DirtyFiles& dirty)
      : runtime_(runtime), remote_(remote), window_(window), dirty_(dirty) {}

  // Flushes the oldest changes: all, unless they are very many. Success may mean that another round is needed. Only
  // one round may run for a file. Damage in the journal is Status::io, and marks the file.
  Task<Status> round(DirtyFiles::Pointer file);
  // Flushes a small range at once, beside a round. No change to the file may be delayed meanwhile. Says whether the
  // range is at the origin.
  Task<bool> send_range(DirtyFiles::Pointer file, ByteRange range);

 private:
  struct Round {
    DirtyFiles::Pointer file;
    uint64_t to_sequence = 0;
    uint64_t resize_sequence = 0;
    // What was dirty at the start. A write that replaces some of it goes in its place, or the origin would get neither.
    std::deque<ByteRange> left;
    std::vector<Piece> stand_ins;
    Status status = Status::ok;
    std::vector<Verifier> verifiers;

    bool goes_on() const { return status == Status::ok && file->resize_sequence == resize_sequence; }
  };

  static std::vector<Piece> next_batch(Round& round);
  static bool has_more(Round& round);
  // Reads what has not been checked yet, so that no part of the file goes before damage to another is found.
  Task<void> look_for_damage(DirtyFiles::Pointer file);
  Task<Window::Slot> wait_for_room(DirtyFiles::Pointer file, uint64_t bytes);
  Task<void> send(Round* round, link::ReplayArgs args, std::vector<Piece> pieces, Window::Slot slot);
  void note_answer(DirtyFile& file, const link::ReplayReply& reply);

  Runtime& runtime_;
  Remote& remote_;
  Window& window_;
  DirtyFiles& dirty_;
  Semaphore unhurried_{1};  // Files that nobody waits for queue here, and take one place in the window's queue.
};

}  // namespace tailorfs
