#pragma once

#include <deque>
#include <functional>
#include <string>
#include <vector>

#include "common/async/scope.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

// The memory that the write queues of all files share.
struct WriteBudget {
  static constexpr uint64_t kLimit = 32 * MiB;

  uint64_t bytes = 0;  // Accepted, and not yet committed.
  uint64_t chunks = 0;
  Condition freed;

  // Chunks have a price of their own, which bounds their number too.
  uint64_t used() const { return bytes + chunks * 4 * KiB; }
};

// One file's writes, from the moment that an application is answered until they are committed. Neighbours are joined,
// and sent side by side as unstable WRITEs; those that overlap go one after the other. All are kept until a COMMIT
// answers with their verifier, and are otherwise sent again, in their first order.
//
// Appends are joined too, but never split. Each goes alone, once all before it is stable, and is never sent again.
class WriteQueue {
 public:
  static constexpr size_t kChunkSize = 256 * KiB;
  // How long data may wait for a neighbour.
  static constexpr Duration kLinger = 5ms;
  // A COMMIT goes out unasked once this much is unstable, or has been for this long.
  static constexpr uint64_t kCommitBytes = 4 * MiB;
  static constexpr Duration kCommitDelay = 1s;

  // What a read has to show of the writes that are not yet committed.
  struct Shown {
    std::vector<std::pair<uint64_t, Bytes>> pieces;  // By offset in the file, oldest first.
    uint64_t least_size = 0;

    bool is_in(uint64_t offset, const ReadReply& reply) const;
  };

  // `on_reply` hears the outcome of every WRITE and COMMIT. The data of one that failed is dropped.
  WriteQueue(Runtime& runtime, FileSystem& files, WriteBudget& budget, Handle file,
             std::function<void(Status, const Wcc&)> on_reply);

  void add(const Caller& writer, uint64_t offset, std::string_view data);
  void append(const Caller& writer, std::string_view data);
  // Waits until the file system shows everything that has been added so far.
  Task<void> written();
  // Waits until all that is stable, too.
  Task<void> committed();

  Shown shown(const ReadArgs& read) const;
  bool empty() const { return chunks_.empty(); }
  // The file is at least this long, whatever the file system says. Zero when it has seen every write.
  uint64_t pending_size() const { return first_unwritten() == end() ? 0 : pending_size_; }

 private:
  // Chunks are numbered in the order of their making.
  using Number = uint64_t;

  struct Chunk {
    Caller writer;
    uint64_t offset = 0;
    bool appends = false;
    std::string filling;  // Becomes `data` when first sent.
    Bytes data;
    std::optional<Verifier> unstable;  // Set if it has been written and needs a COMMIT.

    uint64_t size() const { return filling.size() + data.size(); }
    uint64_t end() const { return offset + size(); }
  };

  Chunk& chunk(Number number) { return chunks_[number - first_]; }
  Number end() const { return first_ + chunks_.size(); }
  Number first_unwritten() const;
  void add_chunk(Chunk fresh);
  bool can_join(const Caller& writer, uint64_t offset) const;
  bool may_send(Number number);
  Stability stability_for(Number number);

  // Starts whatever can start. Called after every change of state.
  void advance();
  void drop_stable();
  void consider_commit();
  Task<void> send(Number number, Stability stability);
  Task<void> commit(Number until);

  Runtime& runtime_;
  FileSystem& files_;
  WriteBudget& budget_;
  const Handle file_;
  const std::function<void(Status, const Wcc&)> on_reply_;

  std::deque<Chunk> chunks_;
  Number first_ = 0;               // Those before it are stable, or have failed.
  Number next_ = 0;                // The next to send.
  Number due_ = 0;                 // Those before it wait for no neighbour.
  Number awaited_ = 0;             // Somebody waits for those before it to be written,
  Number awaited_stable_ = 0;      // or to be committed.
  Number resent_ = 0;              // Those before it have been lost once.
  std::vector<Number> in_flight_;  // Ascending.
  uint64_t pending_size_ = 0;
  uint64_t unstable_bytes_ = 0;  // Written since the last COMMIT went out.
  bool committing_ = false;
  bool commit_overdue_ = false;
  bool lost_ = false;  // Everything is sent again, once nothing is in flight.
  bool advancing_ = false;
  bool advance_again_ = false;

  Condition progress_;
  std::unique_ptr<Timer> linger_timer_;
  std::unique_ptr<Timer> commit_timer_;
  Scope calls_;
};

}  // namespace tailorfs
