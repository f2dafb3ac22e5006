#pragma once

#include <deque>

#include "proxy-client/pending/journal/journal_record.h"

namespace tailorfs {

// Finds where a journal's records end after a crash: at the first that is missing or torn. But if a later record or the
// head says that this one had been synced, it is damage, and the records after it count too. It does no I/O.
class LogRecovery {
 public:
  // `first` and `synced` are the head's. `visit` sees each record that counts, in order.
  LogRecovery(uint64_t first, uint64_t synced, RecordVisitor visit)
      : last_(first - 1), synced_(synced), visit_(std::move(visit)) {}

  // Call it with every frame whose head is intact, in the order of the files, and then call `finish`.
  void take(const JournalRecord& record, const RecordData& data);
  void finish();

  // The last sequence number that counts.
  uint64_t last() const { return last_; }
  // The last that is known to have been durable.
  uint64_t synced() const { return synced_; }
  // Whether a record that had been synced is missing. Nobody knows which file it belonged to.
  bool has_gaps() const { return has_gaps_; }

 private:
  struct Doubtful {
    JournalRecord record;
    RecordData data;
  };

  void show_what_counts();

  uint64_t last_;
  uint64_t synced_;
  RecordVisitor visit_;
  std::deque<Doubtful> doubtful_;
  bool has_gaps_ = false;
};

}  // namespace tailorfs
