#pragma once

#include <unordered_set>

#include "proxy-client/pending/names/name_flusher.h"

namespace tailorfs {

// Gives write delegations back to the server, in batches, so that other clients' reads do not wait for this one. It
// returns those that have nothing delayed, once they are idle or after a flush, and whole trees when the server asks.
class GrantReturner {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    MetadataCache& metadata;
    Journal& journal;
    DirtyFiles& dirty;
    NameLog& name_log;
  };

  explicit GrantReturner(Parts parts) : parts_(parts) {}

  // Until it is cancelled.
  Task<void> run();
  // Returns all that has nothing delayed. It waits only briefly for the server's answer.
  Task<void> return_clean();
  Task<link::Empty> serve(link::YieldArgs args);

 private:
  WriteGrants& writes() { return parts_.metadata.writes(); }
  bool is_clean(const Handle& file) const { return parts_.dirty.find(file) == nullptr && !parts_.name_log.has(file); }
  bool is_all_clean() const { return parts_.dirty.all().empty() && parts_.name_log.empty(); }
  link::ReturnArgs choose();
  Task<void> send(link::ReturnArgs args);
  Task<void> await_round();
  Task<std::vector<Handle>> trees_of(std::vector<Handle> files);

  Parts parts_;
  std::unordered_set<Handle> asked_for_;  // They go with the next round, if they are clean.
  std::unordered_set<Handle> yielding_;   // A YIELD is waiting for them to become clean.
  bool wants_all_ = false;
  uint64_t rounds_begun_ = 0;
  uint64_t rounds_ended_ = 0;
  uint64_t rounds_wanted_ = 0;
};

}  // namespace tailorfs
