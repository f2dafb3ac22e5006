#pragma once

#include <unordered_map>
#include <vector>

#include "common/async/runtime.h"
#include "rpc/link/shared_trees.h"

namespace tailorfs {

// The write delegations that this client has not returned, and when it last used each. It does no I/O.
//
// The server may serve a RETURN before or after any call that is under way beside it. So a reply gives no write
// delegation on a returned file unless its call was sent after the RETURN was answered.
class WriteGrants {
 public:
  explicit WriteGrants(Runtime& runtime) : runtime_(runtime) {}

  // How much counts of a grant that the answer to the link's `sending` has brought.
  Grant accept(const Handle& file, Grant grant, uint64_t sending);
  // For a file that this client is making.
  void add(const Handle& file);
  void erase(const Handle& file) { used_.erase(file); }
  bool has(const Handle& file) const { return used_.contains(file); }
  void note_use(const Handle& file);
  const std::unordered_map<Handle, Instant>& all() const { return used_; }
  Instant last_use() const { return last_use_; }

  // The server may count this client as the writer of some file, even of one that is not here.
  bool owes_return() const { return owes_return_; }
  void note_grant();

  // One return at a time. `sendings` is the number of the link's latest sending when the server has answered.
  void begin_return(const link::ReturnArgs& args);
  void end_return(const link::ReturnArgs& args, uint64_t sendings);
  bool is_returning(const Handle& file) const { return returned_at(file) == kUnanswered; }

  // Notified when `owes_return` becomes true, and when a return ends.
  Condition changed;

 private:
  static constexpr size_t kSlots = 1 << 16;
  static constexpr uint64_t kUnanswered = UINT64_MAX;

  uint64_t returned_at(const Handle& file) const;
  void mark(const link::ReturnArgs& args, uint64_t sending);

  Runtime& runtime_;
  std::unordered_map<Handle, Instant> used_;
  Instant last_use_;
  bool owes_return_ = false;
  std::vector<uint64_t> returned_at_;  // By hash of the file. Empty until it is needed.
  uint64_t all_returned_at_ = 0;
};

}  // namespace tailorfs
