#include "proxy-client/writeback/flusher.h"

#include <cerrno>

namespace tailorfs {
namespace {

constexpr size_t kFilesAtOnce = 256;
constexpr size_t kMostPieces = 200'000;
constexpr uint64_t kLeastHighMark = 1 * MiB;
constexpr double kAssumedRate = 12.5e6;  // Bytes a second, until the link has been measured.
constexpr Duration kRetryPause = 2s;
constexpr Duration kReclaimPatience = 10s;

// Whether the same replay could succeed later, with no change to the file.
bool may_pass(Status refusal) {
  return refusal == Status::no_space || refusal == Status::quota || refusal == Status::io ||
         refusal == Status::server_fault || refusal == Status::jukebox || refusal == Status::read_only;
}

std::string reason_for(const DirtyFile& file, Status refusal) {
  if (file.damaged) return "the journal is damaged, so this copy may lack changes";
  if (!file.unborn_because.empty()) return file.unborn_because;
  if (refusal == Status::overtaken) return "another writer changed the file first";
  if (refusal == Status::stale) return "the file was removed or replaced";
  return "the origin refused the change: " + describe(refusal);
}

class Count {
 public:
  explicit Count(uint32_t& count) : count_(++count) {}
  Count(const Count&) = delete;
  ~Count() { --count_; }

 private:
  uint32_t& count_;
};

}  // namespace

Flusher::Flusher(Runtime& runtime, Disk& disk, Link& link, Remote& remote, MetadataCache& metadata, BlockCache& blocks,
                 Journal& journal, DirtyFiles& dirty, NameLog& names, Limits limits)
    : runtime_(runtime),
      window_(link.upstream()),
      metadata_(metadata),
      journal_(journal),
      dirty_(dirty),
      names_(names),
      limits_(limits),
      replayer_(runtime, remote, window_, dirty),
      conflicts_(runtime, disk, blocks, dirty),
      losses_(runtime, disk) {}

void Flusher::start() { scope_.spawn(schedule_forever()); }

// Flushing starts at half of `flush_after`, so the link must be able to carry everything in the other half.
uint64_t Flusher::high_mark() const {
  const double bytes = window_.rate().value_or(kAssumedRate) * to_seconds(limits_.flush_after) / 2;
  return static_cast<uint64_t>(std::clamp<double>(bytes, kLeastHighMark, 1e15));
}

bool Flusher::is_past(double share) const {
  return reaches(share, dirty_.bytes(), high_mark()) || reaches(share, journal_.bytes(), limits_.journal_bytes) ||
         reaches(share, dirty_.pieces(), kMostPieces) || reaches(share, dirty_.all().size(), link::kMaxDirtyFiles);
}

Task<bool> Flusher::wait_for_room() {
  while (overdue_ || is_past(1)) {
    if (stuck_ || dirty_.all().empty() || journal_.is_broken()) co_return false;
    note_growth();
    co_await scheduled_.wait();
  }
  co_return true;
}

void Flusher::note_growth() {
  if (journal_.is_broken() || (!under_pressure_ && is_past(0.5))) dirty_.changed.notify_all();
}

void Flusher::hurry(const Handle& file) {
  const DirtyFiles::Pointer dirty = dirty_.find(file);
  if (dirty == nullptr) return;
  dirty->urgent = true;
  dirty_.changed.notify_all();
}

void Flusher::hurry_all() {
  for (const auto& [handle, file] : dirty_.all()) file->urgent = true;
  dirty_.changed.notify_all();
}

Task<void> Flusher::schedule_forever() {
  Scope reclaiming;
  while (true) {
    const Instant now = runtime_.now();
    Instant next = Instant::max();
    std::vector<DirtyFiles::Pointer> due;
    under_pressure_ = is_past(0.5) || journal_.is_broken();
    overdue_ = stuck_ = false;
    for (const auto& [handle, file] : dirty_.all()) {
      const bool refused = file->refusal != Status::ok;
      const Instant deadline = file->since + limits_.flush_after;
      stuck_ = stuck_ || refused;
      overdue_ = overdue_ || (deadline <= now && !refused);
      if (deadline > now) next = std::min(next, deadline);
      // The rest of the file would queue in front of the wanted range, and of the answer to the recall.
      const bool yields = file->range_waiters > 0 && file->waiters == 0 && !file->resize;
      if (file->flushing || file->is_clean() || yields) continue;
      Instant start =
          file->urgent || under_pressure_ || file->waiters > 0 ? now : file->since + limits_.flush_after / 2;
      if (refused) start = file->retry_at;
      if (start > now) next = std::min(next, start);
      if (start <= now && (flushing_ < kFilesAtOnce || file->waiters > 0)) due.push_back(file);
    }
    if (!stuck_) trouble_.clear("the origin takes the delayed changes again");

    const auto order = [](const DirtyFiles::Pointer& file) {
      return std::tuple(file->waiters == 0, file->since, file->record.sequence);
    };
    std::ranges::sort(due, {}, order);
    for (const DirtyFiles::Pointer& file : due) {
      if (flushing_ < kFilesAtOnce || file->waiters > 0) scope_.spawn(flush(file));
    }
    due.clear();
    if (reclaiming.empty()) reclaiming.spawn(reclaim());
    scheduled_.notify_all();
    co_await runtime_.wait_for(dirty_.changed, std::min<Duration>(next - now, 1h));
  }
}

Task<void> Flusher::reclaim() {
  const uint64_t before = journal_.bytes();
  co_await journal_.reclaim();
  if (journal_.bytes() < before) dirty_.changed.notify_all();
}

Task<void> Flusher::flush(DirtyFiles::Pointer file) {
  file->flushing = true;
  ++flushing_;
  const Handle handle = file->record.file;
  // A file that is about to go needs its content only if that is refused.
  const bool may_be_moot = names_.takes_away(handle) && !names_.needs_content_of(handle);
  co_await names_.catch_up_to(handle, may_be_moot ? UINT64_MAX : file->first_sequence);
  Status status = Status::io;
  if (!file->damaged) status = co_await replayer_.round(file);
  // A removal may be waiting for a rename that needs this file, and cannot have taken the file before that rename.
  while (status == Status::stale && removals_ > 0 && !names_.needs_content_of(handle)) co_await dirty_.changed.wait();
  if (status == Status::stale && file->is_to_go) co_await discard(handle);
  if (file->is_clean()) status = Status::ok;
  if (status != Status::ok && (file->damaged || !may_pass(status))) status = co_await set_aside(file, status);

  file->refusal = status;
  if (status != Status::ok) {
    ++file->failures;
    file->retry_at = runtime_.now() + kRetryPause;
    if (trouble_.current().empty()) {
      trouble_.report(
          fmt::format("cannot flush {}: {}; the changes are kept, and tried again", path_of(*file), describe(status)));
    }
  }
  file->flushing = false;
  --flushing_;
  co_await runtime_.sleep(0s);  // The scheduler may be our caller, and not yet be waiting.
  dirty_.changed.notify_all();
}

Task<Status> Flusher::set_aside(DirtyFiles::Pointer file, Status why) {
  file->is_being_set_aside = true;
  const std::string path = path_of(*file);
  const std::string reason = reason_for(*file, why);
  const Result<std::string> copy = co_await conflicts_.keep(file, path, reason);
  if (!copy) {
    if (trouble_.current().empty())
      trouble_.report(fmt::format("cannot keep the conflicting {}: {}", path, copy.error().message));
    co_return is_disk_full(copy.error()) ? Status::no_space : Status::io;
  }
  log::error("conflict: {}: {}; this client's version is kept as {}", path, reason, *copy);
  const auto fence = [&] { return losses_.add(file->record.file, file->recovered); };
  if (const Result<void> fenced = co_await making_room(conflicts_.room_maker(), fence); !fenced)
    log::error("{}; after a restart, the writers of {} will not be stopped", fenced.error().message, path);
  co_await names_.give_up_renames(file->record.file);
  metadata_.distrust(file->record.file);
  file->rest_would_pass = why != Status::overtaken && why != Status::stale;
  co_await dirty_.retire(file, file->record.sequence);
  co_return Status::ok;
}

std::string Flusher::path_of(const DirtyFile& file) const {
  const std::string path = metadata_.path_of(file.record.file);
  // The cache may have lost the upper folders.
  return path.empty() || file.record.path.ends_with("/" + path) ? file.record.path : path;
}

Task<Status> Flusher::wait_until_flushed(DirtyFiles::Pointer file, uint64_t sequence) {
  file->urgent = true;
  file->retry_at = runtime_.now();
  dirty_.changed.notify_all();
  for (const uint64_t failures = file->failures; dirty_.contains(file) && file->retired_to < sequence;) {
    if (file->failures != failures) co_return file->refusal == Status::ok ? Status::io : file->refusal;
    co_await dirty_.changed.wait();
  }
  co_return Status::ok;
}

Task<Status> Flusher::flush_up_to(Handle file, uint64_t sequence) {
  const DirtyFiles::Pointer dirty = dirty_.find(file);
  if (dirty == nullptr) co_return Status::ok;
  const Count waiting(dirty->waiters);
  co_return co_await wait_until_flushed(dirty, sequence);
}

Task<Status> Flusher::make_clean_for_good(Handle file) {
  const Status status = co_await make_clean(file);
  while (status == Status::ok && dirty_.may_come_back(file)) co_await dirty_.press_for_empty_journal();
  co_return status;
}

Task<Status> Flusher::make_range_clean(Handle file, ByteRange range) {
  const DirtyFiles::Pointer dirty = dirty_.find(file);
  if (dirty != nullptr && dirty->bytes() > 2 * kMaxTransfer && range.size() <= kMaxTransfer) {
    const Count waiting(dirty->range_waiters);
    hurry(file);
    const bool sent = co_await replayer_.send_range(dirty, range);
    dirty_.changed.notify_all();
    if (sent && dirty_.contains(dirty) && !dirty->is_clean()) co_return Status::ok;
  }
  co_return co_await make_clean(file);
}

Task<void> Flusher::wait_for_verdict(DirtyFiles::Pointer file) {
  // It has lost, and its copy has found no room.
  if (file->is_being_set_aside && file->retry_at > runtime_.now()) co_return;
  const Count waiting(file->waiters);
  hurry(file->record.file);
  const uint64_t events = file->answers + file->failures;
  while (dirty_.contains(file) && file->answers + file->failures == events) co_await dirty_.changed.wait();
}

Task<Result<void>> Flusher::flush_all(Result<void> names) {
  std::vector<std::tuple<DirtyFiles::Pointer, uint64_t, uint64_t>> wanted;
  for (const auto& [handle, file] : dirty_.all()) {
    if (names || !names_.has(handle)) wanted.emplace_back(file, file->record.sequence, file->failures);
  }
  hurry_all();
  Result<void> outcome = std::move(names);
  for (const auto& [file, sequence, failures] : wanted) {
    if (!outcome && file->failures != failures) continue;  // Another try would cost a round trip for each file.
    const Status status = co_await wait_until_flushed(file, sequence);
    if (status == Status::ok || !outcome) continue;
    outcome = Error{to_errno(status), fmt::format("cannot {} {}: {}; the changes are kept in the cache folder",
                                                  file->is_being_set_aside ? "keep the conflicting" : "flush",
                                                  path_of(*file), describe(status))};
  }
  if (!outcome) co_return outcome;

  // The client may end next, and its next start would send them again, over whatever has been written since.
  const Instant limit = runtime_.now() + kReclaimPatience;
  while (dirty_.may_any_come_back() && runtime_.now() < limit) co_await dirty_.press_for_empty_journal();
  const Result<uint64_t> conflicts = conflicts_.count();
  if (!conflicts) co_return conflicts.error();
  if (*conflicts > 0) {
    co_return Error{
        ESTALE, fmt::format("changes to {} file{} did not reach the origin", *conflicts, *conflicts == 1 ? "" : "s")};
  }
  if (dirty_.may_any_come_back())
    co_return Error{EIO, "the changes are at the origin, but the journal cannot drop them, and may send them again"};
  co_return outcome;
}

Task<void> Flusher::discard(Handle file) {
  const DirtyFiles::Pointer dirty = dirty_.find(file);
  if (dirty == nullptr || dirty->is_being_set_aside) co_return;
  for (ListNode* watch = discard_watches_.first(); watch != &discard_watches_; watch = watch->first())
    static_cast<DiscardWatch*>(watch)->files.insert(file);
  // The caller may be cancelled, and a file that is half retired would never be flushed or forgotten.
  const uint64_t sequence = dirty->record.sequence;
  scope_.spawn(dirty_.retire(dirty, sequence));
  while (dirty_.contains(dirty) && dirty->retired_to < sequence) co_await dirty_.changed.wait();
}

std::shared_ptr<void> Flusher::expect_removal() {
  ++removals_;
  return {nullptr, [this](void* /*nothing*/) {
            if (--removals_ == 0 && flushing_ > 0) dirty_.changed.notify_all();
          }};
}

void Flusher::report(ClientStatus& status) const {
  status.dirty_files = dirty_.all().size();
  status.dirty_bytes = std::max(dirty_.bytes(), status.dirty_files);
  for (const auto& [handle, file] : dirty_.all())
    status.dirty_age = std::max(status.dirty_age, runtime_.now() - file->since);
  status.flush_trouble = trouble_.current();
  const Result<uint64_t> conflicts = conflicts_.count();
  if (conflicts) status.conflicts = *conflicts;
  if (!conflicts) status.flush_trouble = "cannot count the conflicts: " + conflicts.error().message;
}

}  // namespace tailorfs
