#pragma once

#include <map>
#include <unordered_set>

#include "proxy-server/consistency/leases.h"

namespace tailorfs {

// Asks writers to flush and return whole trees, with YIELD, when another client has begun to read there. Only a writer
// knows which files belong to a tree. Nothing depends on its answer: a file that it keeps is recalled with FLUSH when a
// program needs it.
class Yields {
 public:
  // Fewer files of one writer are no sign of a tree.
  static constexpr size_t kFilesOfTree = 3;

  Yields(Runtime& runtime, Leases& leases, DelegationTable& table)
      : runtime_(runtime), leases_(leases), table_(table) {}

  // In both, the file must have a writer. This waits until it has none, or has been kept, or its writer falls silent.
  Task<void> ask_and_wait(Handle file);
  // A program has had to wait for the writer. After a few such files, more are likely to follow.
  void note_meeting(const Handle& file);
  // The writer is at work.
  void note_news(Holder writer);
  void forget_those_who_left();

 private:
  struct Writer {
    std::vector<Handle> unsent;
    std::unordered_set<Handle> unanswered;  // With the unsent ones.
    Instant awaited_until;
    std::vector<Handle> met;
    Instant last_met;
  };

  void ask(Holder holder, const Handle& file);
  Task<void> deliver(Holder holder);
  Task<void> ping(Holder holder, std::shared_ptr<Channel> channel);
  Holder writer_of(const Handle& file);

  Runtime& runtime_;
  Leases& leases_;
  DelegationTable& table_;
  std::map<Holder, Writer> writers_;
  Condition news_;
  Scope scope_;
};

}  // namespace tailorfs
