#pragma once

#include "common/base/log.h"
#include "proxy-client/pending/journal/journal_notes.h"

namespace tailorfs {

// All that a client cannot get again from its server. It holds three kinds of record:
//
// - A *change* is delayed data or a delayed name. The disk may refuse it, and it then goes straight to the server.
// - *Progress* says that changes are void. It is never refused: it may use the log's reserve, and failing that it waits
//   in memory. No change is taken meanwhile, so the journal empties, and deleting it says the same.
// - A *note* is a value under a key; see JournalNotes.
//
// A segment is deleted once no owner of unsent work needs it or an older one, and that fact is durable.
class Journal {
 public:
  // Whether unsent work needs a record with a lower sequence number.
  using NeedTest = std::function<bool(uint64_t sequence)>;

  Journal(Runtime& runtime, Disk& disk, uint64_t segment_size)
      : runtime_(runtime), log_(runtime, disk, segment_size, [this] { wake(); }) {}

  // Shows every change and all progress that a crash has left, in order. Call it once, before all else. It blocks.
  Result<void> recover(const RecordVisitor& visit);
  // Deletes what is no longer needed, and writes what the disk has refused. `on_change` hears when `bytes` has shrunk
  // or `takes_changes` may have changed.
  Task<void> run(NeedTest needs_before, std::function<void()> on_change);

  ClientId client() const { return log_.client(); }
  // Whether `recover` missed a record that had been synced. This stays so, also across restarts, until all the changes
  // that it did find are void.
  bool lost_records() const { return log_.lost_records(); }
  JournalNotes& notes() { return notes_; }

  // False for a while after the disk has refused one. All delayed work should then be sent.
  bool takes_changes() const { return !is_stopped() && runtime_.now() >= paused_until_; }
  // These two append without a sync. The first sets the record's sequence number, length and checksum.
  Result<RecordData> add_change(JournalRecord& record, std::string_view data = {});
  void add_progress(JournalRecord record, std::string data = {});

  // Waits until all changes so far are durable. Callers at the same time share one sync.
  Task<Result<void>> sync();
  bool is_synced() const { return log_.is_synced(); }
  // Under `until-sync` a change is answered before it is durable, and a power cut may take the journal's end.
  void set_until_sync() { is_until_sync_ = true; }
  bool is_until_sync() const { return is_until_sync_; }
  // Whether the caller's change must be durable when it is answered.
  bool owes_sync(const Caller& caller) const { return !is_until_sync_ || !caller.may_stay_unsynced; }
  // Call it before a change leaves for the server. Under `until-sync` it syncs the records up to `sequence`, so that no
  // power cut leaves a change at the origin and takes an earlier one from here.
  Task<void> keep_order(uint64_t sequence = UINT64_MAX);
  // Waits, however long the disk fails, until each change so far is durable or void, and all progress is durable.
  Task<void> settle();
  // The same for the progress of one file's content.
  Task<void> settle(Handle file);
  // Like JournalNotes::save, but a log that has failed first gets a turn to recover.
  Task<Result<void>> save_note(std::string key);

  uint64_t bytes() const { return log_.bytes_before(UINT64_MAX); }
  uint64_t disk_bytes() const { return bytes() + log_.reserved_bytes(); }

 private:
  struct Progress {
    JournalRecord record;
    std::string data;
    uint64_t concerns_to = 0;  // The last record when it was added.
  };

  bool is_stopped() const { return log_.lost_records() || log_.has_failed() || written_ < progress_.size(); }
  void wake();
  void write_progress();
  void forget_durable_progress();
  bool is_worth_dropping(uint64_t first) const;
  std::optional<uint64_t> choose_first(const NeedTest& needs_before);
  Task<bool> reclaim(const NeedTest* needs_before);

  Runtime& runtime_;
  SegmentLog log_;
  JournalNotes notes_{log_, [this] { wake(); }};
  std::deque<Progress> progress_;  // All that a crash could undo.
  size_t written_ = 0;             // So many of those are in the log.
  Instant paused_until_ = Instant::min();
  log::Trouble trouble_;
  size_t segments_seen_ = 0;
  bool has_work_ = false;
  bool is_until_sync_ = false;
  Condition work_;
  Condition worked_;
};

}  // namespace tailorfs
