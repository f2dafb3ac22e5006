#include "proxy-client/pending/journal/journal.h"

#include <cerrno>

#include "common/base/planted_bug.h"

namespace tailorfs {
namespace {

constexpr Duration kPauseAfterDiskRefusal = 5s;
constexpr Duration kDiskRetryGap = 1s;

}  // namespace

Result<void> Journal::recover(const RecordVisitor& visit) {
  return log_.recover([&](const JournalRecord& record, const RecordData& data) {
    const bool is_note = record.kind == JournalRecord::Kind::note || record.kind == JournalRecord::Kind::note_erased;
    is_note ? notes_.recover(record, data) : visit(record, data);
  });
}

Result<RecordData> Journal::add_change(JournalRecord& record, std::string_view data) {
  if (is_stopped()) return Error{EIO, "the journal takes no changes until those that it has are sent"};
  Result<RecordData> written = log_.append(record, data, SegmentLog::Room::ordinary);
  if (written) {
    trouble_.clear("the journal takes changes again");
  } else {
    trouble_.report(written.error().message + "; changes go straight to the server meanwhile");
    paused_until_ = runtime_.now() + kPauseAfterDiskRefusal;
  }
  // Changes that replace earlier ones make segments needless without any progress.
  if (!written || log_.segment_count() > segments_seen_) wake();
  return written;
}

void Journal::add_progress(JournalRecord record, std::string data) {
  progress_.push_back({std::move(record), std::move(data), log_.last()});
  write_progress();
  wake();
}

void Journal::write_progress() {
  forget_durable_progress();
  for (; written_ < progress_.size() && !log_.has_failed(); ++written_) {
    Progress& next = progress_[written_];
    if (!log_.append(next.record, next.data, SegmentLog::Room::reserve)) return;
  }
}

void Journal::forget_durable_progress() {
  for (; !progress_.empty(); progress_.pop_front()) {
    const bool is_in_log = written_ > 0 && progress_.front().record.sequence <= log_.synced_to();
    if (!is_in_log && progress_.front().concerns_to >= log_.dropped_to()) return;
    if (written_ > 0) --written_;
  }
}

Task<Result<void>> Journal::sync() {
  write_progress();
  return log_.sync();
}

Task<void> Journal::keep_order(uint64_t sequence) {
  if (!is_until_sync_ || sequence <= log_.synced_to() || planted_bug == Bug::sends_before_journal_sync) co_return;
  std::ignore = co_await sync();
}

Task<void> Journal::settle() {
  while (true) {
    const bool is_written = !is_stopped();
    const Result<void> synced = co_await sync();
    if (synced && is_written) co_return;
    if (is_stopped()) co_await worked_.wait();
  }
}

Task<void> Journal::settle(Handle file) {
  const auto is_unsettled = [&] {
    forget_durable_progress();
    return std::ranges::any_of(progress_, [&](const Progress& progress) { return progress.record.file == file; });
  };
  while (is_unsettled()) {
    std::ignore = co_await sync();
    if (is_unsettled() && is_stopped()) co_await worked_.wait();
  }
}

Task<Result<void>> Journal::save_note(std::string key) {
  if (log_.has_failed()) {
    wake();
    co_await worked_.wait();
  }
  co_return co_await notes_.save(key);
}

void Journal::wake() {
  has_work_ = true;
  work_.notify_all();
}

Task<void> Journal::run(NeedTest needs_before, std::function<void()> on_change) {
  while (true) {
    has_work_ = false;
    segments_seen_ = log_.segment_count();
    write_progress();
    notes_.write_unwritten();
    if (!takes_changes()) on_change();
    const bool has_shrunk = co_await reclaim(&needs_before);
    // Only a log with a reserve can note a failed write on a full disk.
    const bool has_reserve = !log_.has_failed() && log_.open_segment(/*anew=*/false);
    if (has_shrunk) {
      write_progress();
      on_change();
    }
    worked_.notify_all();
    if (has_work_ || has_shrunk) continue;
    if (is_stopped() || !has_reserve || !notes_.are_written()) {
      co_await runtime_.wait_for(work_, kDiskRetryGap);
    } else {
      co_await work_.wait();
    }
  }
}

// Notes must be written again before their segment goes, which must not cost more than it frees.
bool Journal::is_worth_dropping(uint64_t first) const { return log_.bytes_before(first) > 2 * notes_.bytes(); }

// The sequence number at which the journal should start from now on, if that is a new one.
std::optional<uint64_t> Journal::choose_first(const NeedTest& needs_before) {
  const std::vector<uint64_t> firsts = log_.firsts();
  const uint64_t next = log_.last() + 1;
  // Making a segment costs syncs, so a small one stays for the next change.
  const bool last_is_large = !firsts.empty() && bytes() - log_.bytes_before(firsts.back()) > log_.segment_size() / 16;
  if ((is_stopped() || (last_is_large && is_worth_dropping(next))) && !needs_before(next)) {
    if (log_.open_segment(/*anew=*/true) || notes_.can_wait()) return next;
  }
  // Without the progress or the evidence of damage, what is left of a void change would pass for a whole one.
  if (is_stopped()) return std::nullopt;
  size_t unneeded = 0;
  while (unneeded + 1 < firsts.size() && !needs_before(firsts[unneeded + 1])) ++unneeded;
  return unneeded > 0 && is_worth_dropping(firsts[unneeded]) ? std::optional(firsts[unneeded]) : std::nullopt;
}

Task<bool> Journal::reclaim(const NeedTest* needs_before) {
  const std::optional<uint64_t> first = choose_first(*needs_before);
  if (!first) co_return false;
  const bool had_failed = log_.has_failed();
  const bool has_segment = log_.segment_count() > 0 && log_.firsts().back() >= *first;
  Result<void> done = has_segment ? notes_.carry_forward(*first) : Error{ENOSPC, "no segment is left for the notes"};
  if (!done && notes_.can_wait()) {
    notes_.forget(0, *first - 1);
    done = {};
  }
  if (done) done = co_await log_.sync_from(*first);
  if (!done && had_failed) {
    log_.abandon_from(*first);
    notes_.forget(*first, UINT64_MAX);
  }
  if (done) done = co_await log_.drop_before(*first);
  co_return static_cast<bool>(done);
}

}  // namespace tailorfs
