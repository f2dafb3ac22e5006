#pragma once

#include "proxy-server/consistency/leases.h"

namespace tailorfs {

// Asks a file's writer about its delayed changes with FLUSH, and takes from its delegation what the answer gives up.
//
// A writer that has been asked for data delays no more, and sends the rest in the background: it *drains*. Its answer
// lists what is left, so that a read of any other part need not ask again.
class FlushCallbacks {
 public:
  FlushCallbacks(Leases& leases, DelegationTable& table) : leases_(leases), table_(table) {}

  // The file must have a writer. Without `wanted`, it is asked only for size and times. One that has lost its lease
  // counts as clean.
  Task<link::FlushReply> ask(Handle file, std::optional<ByteRange> wanted);
  bool is_asking(const Handle& file) const { return questions_.contains(file); }

  // The draining writer's last answer, if that shows nothing left to flush in `range`. Otherwise null.
  const link::FlushReply* drained(const Handle& file, ByteRange range) const;
  // The answers so far say nothing about the file any more, and nor do those on their way.
  void forget_answers(const Handle& file);
  void forget_all_answers() { draining_.clear(); }

 private:
  // The unanswered ones about one file.
  struct Questions {
    uint32_t count = 0;
    uint32_t times_forgotten = 0;
  };

  Leases& leases_;
  DelegationTable& table_;
  std::unordered_map<Handle, Questions> questions_;
  std::unordered_map<Handle, link::FlushReply> draining_;
};

}  // namespace tailorfs
