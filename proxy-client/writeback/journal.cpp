#include "proxy-client/writeback/journal.h"

#include <cerrno>
#include <ranges>

#include "common/base/fault_point.h"
#include "common/base/hash.h"
#include "proxy-client/writeback/journal_format.h"

namespace tailorfs {
namespace {

using Kind = JournalRecord::Kind;
using journal_format::Frame;

const std::string kFolder(journal_format::kFolder);
constexpr uint64_t kSyncsOfARun = 64;
constexpr uint64_t kSmallFrame = 4 * KiB;
constexpr uint64_t kZerosAhead = 256 * KiB;

// Finds where the records end: at the first that is missing or torn, unless a later one or the extent says that it had
// been synced. Then it is damage, and the rest counts too.
class Recovery {
 public:
  Recovery(const JournalExtent::Marks& marks, Journal::Visitor visit)
      : sound_to(marks.first - 1), synced(marks.synced), visit_(std::move(visit)) {}

  void take(const std::shared_ptr<Journal::Segment>& segment, const Frame& frame) {
    const JournalRecord& record = frame.record;
    const bool vouches = record.kind == Kind::synced && record.offset > sound_to;
    const bool follows = doubtful_.empty() && record.sequence == sound_to + 1 && frame.data_intact;
    doubtful_.push_back({record, {segment, frame.data_position, record.length, record.checksum, !frame.data_intact}});
    if (!follows && !vouches) return;
    if (vouches) synced = std::max(synced, record.offset);
    show_up_to(follows ? record.sequence : record.offset);
    is_damaged = is_damaged || !follows;
  }

  void finish() {
    if (sound_to < synced) {
      show_up_to(synced);
      is_damaged = true;
      sound_to = synced;  // The next start must find the damage too.
    }
    doubtful_.clear();
  }

  uint64_t sound_to;        // The last sequence number that counts.
  uint64_t synced;          // The last that is known to have been durable.
  uint64_t sound_size = 0;  // Of the segment of the last record that was shown.
  bool is_damaged = false;
  bool has_gaps = false;

 private:
  struct Doubtful {
    JournalRecord record;
    Journal::Place place;
  };

  void show_up_to(uint64_t sequence) {
    auto next = doubtful_.begin();
    for (; next != doubtful_.end() && next->record.sequence <= sequence; ++next) {
      const auto& [record, place] = *next;
      has_gaps = has_gaps || record.sequence != sound_to + 1;
      sound_to = record.sequence;
      sound_size = place.position + place.length;
      visit_(record, place);
    }
    doubtful_.erase(doubtful_.begin(), next);
    has_gaps = has_gaps || sound_to < sequence;
  }

  Journal::Visitor visit_;
  std::vector<Doubtful> doubtful_;
};

}  // namespace

Result<Bytes> Journal::Place::read() const {
  Bytes data = Bytes::uninitialized(length);
  const Result<size_t> size = segment->file->read(position, data.writable());
  if (!size) return size.error();
  if (*size != length || hash64(data.view()) != checksum) return Error{EBADMSG, segment->name + " is damaged"};
  return data;
}

Journal::Journal(Runtime& runtime, Disk& disk, uint64_t segment_size)
    : runtime_(runtime), disk_(disk), segment_size_(segment_size) {}

Task<Result<void>> Journal::recover(Visitor visit) {
  Result<std::vector<std::string>> names = disk_.list(kFolder);
  if (!names) co_return names.error();
  std::vector<uint64_t> firsts;
  for (const std::string& name : *names) {
    if (const auto first = journal_format::first_sequence_of(name)) firsts.push_back(*first);
  }
  std::ranges::sort(firsts);
  const Result<std::optional<JournalExtent::Marks>> noted = extent_.read();
  if (!noted) co_return noted.error();
  const JournalExtent::Marks marks = noted->value_or(JournalExtent::Marks{firsts.empty() ? 1 : firsts.front()});
  first_ = marks.first;

  Recovery recovery(marks, std::move(visit));
  std::vector<std::string> unwanted;
  for (const uint64_t first : firsts) {
    auto segment = std::make_shared<Segment>(Segment{first, journal_format::segment_name(first)});
    if (first < first_) {
      unwanted.push_back(segment->name);
      continue;
    }
    auto file = disk_.open_file(segment->name, Disk::Open::existing);
    if (!file) co_return file.error();
    segment->file = *file;
    const auto read = [&] { return journal_format::read_frames(*segment); };
    const Result<std::vector<Frame>> frames = co_await runtime_.offload(read);
    if (!frames) co_return frames.error();
    segments_.push_back(segment);
    for (const Frame& frame : *frames) recovery.take(segment, frame);
  }
  recovery.finish();
  // Once the place of the damage was deleted, the next start would take the rest for sound.
  broken_ = keeps_together_ = recovery.is_damaged;
  lost_records_ = recovery.has_gaps;
  synced_to_ = recovery.synced;  // The mark that says so may be about to go.
  sequence_ = sync_needed_to_ = recovery.sound_to;

  // What lies past the end must never come back.
  for (; !segments_.empty() && segments_.back()->first > sequence_; segments_.pop_back())
    unwanted.push_back(segments_.back()->name);
  if (!unwanted.empty()) {
    if (const Result<void> deleted = co_await delete_segments(unwanted); !deleted) co_return deleted;
  }
  if (!segments_.empty() && !broken_) {
    segments_.back()->size = recovery.sound_size;
    if (auto cut = segments_.back()->file->truncate(recovery.sound_size); !cut) co_return cut;
  }
  // The cut, and whatever the last run left unsynced, become durable too.
  synced_to_ = segments_.empty() ? sequence_ : 0;
  co_return co_await sync();
}

Error Journal::fail(Error why) {
  if (trouble_.current().empty()) trouble_.report(why.message + "; changes go straight to the server meanwhile");
  broken_ = true;
  return why;
}

Result<void> Journal::start_segment() {
  auto segment = std::make_shared<Segment>(Segment{sequence_ + 1, journal_format::segment_name(sequence_ + 1)});
  const auto file = disk_.open_file(segment->name, Disk::Open::or_create);
  if (!file) return file.error();
  segment->file = *file;
  segments_.push_back(std::move(segment));
  last_is_open_ = true;
  return {};
}

// A sync of a file that has grown must write its size and blocks too, which doubles its cost. So a run of small synced
// records goes onto zeros that one earlier sync has placed. Zeros hold no record, and a failure costs only that gain.
void Journal::zero_ahead(Segment& segment, uint64_t frame_size) const {
  const uint64_t end = segment.size + frame_size;
  if (segment.syncs < kSyncsOfARun || frame_size > kSmallFrame || end <= segment.zeroed_to) return;
  segment.zeroed_to = end + std::min(kZerosAhead, segment_size_ / 16);
  std::ignore = segment.file->write(end, std::string(segment.zeroed_to - end, 0));
}

Result<Journal::Place> Journal::append(JournalRecord& record, std::string_view data) {
  if (broken_) return Error{EIO, "the journal takes no more until it is empty"};
  if (!last_is_open_ || segments_.back()->size >= segment_size_) {
    if (const Result<void> started = start_segment(); !started) return fail(started.error());
  }
  Segment& segment = *segments_.back();
  record.sequence = sequence_ + 1;
  record.length = data.size();
  record.checksum = hash64(data);
  std::string frame = journal_format::frame_head(record, segment.name, segment.size);
  const Place place{segments_.back(), segment.size + frame.size(), record.length, record.checksum};
  frame += data;
  if (const Result<void> written = segment.file->write(segment.size, frame); !written) return fail(written.error());
  zero_ahead(segment, frame.size());
  segment.size += frame.size();
  ++sequence_;
  fault_point("journal-append");
  if (record.kind != Kind::synced) sync_needed_to_ = sequence_;
  return place;
}

Task<Result<void>> Journal::sync() {
  for (const uint64_t needed = sync_needed_to_; synced_to_ < needed;) {
    if (sync_failure_) co_return *sync_failure_;
    if (!syncing_) scope_.spawn(sync_once());
    if (syncing_) co_await changed_.wait();
  }
  co_return {};
}

Task<void> Journal::sync_once() {
  syncing_ = true;
  const uint64_t sequence = sequence_;
  std::vector<std::shared_ptr<File>> files;
  bool has_new_name = false;
  for (const auto& segment : segments_) {
    if (std::exchange(segment->synced_size, segment->size) != segment->size) {
      files.push_back(segment->file);
      ++segment->syncs;
    }
    has_new_name = !std::exchange(segment->name_synced, true) || has_new_name;
  }
  const auto sync_all = [&]() -> Result<void> {
    for (const auto& file : files) {
      if (Result<void> synced = file->sync(); !synced) return synced;
    }
    return has_new_name ? disk_.sync_folder(kFolder) : Result<void>();
  };
  fault_point("before-journal-sync");
  if (const Result<void> synced = co_await runtime_.offload(sync_all); synced) {
    synced_to_ = sequence;
    extent_.write({first_, synced_to_});
    fault_point("after-journal-sync");
    JournalRecord mark{.kind = Kind::synced, .offset = sequence};
    if (last_is_open_) std::ignore = append(mark);
  } else {
    sync_failure_ = fail(synced.error());
  }
  syncing_ = false;
  changed_.notify_all();
}

// From the oldest on.
size_t Journal::count_deletable() const {
  const auto is_used = [](const auto& segment) { return segment.use_count() > 1; };
  const size_t unused = std::ranges::find_if(segments_, is_used) - segments_.begin();
  if (unused < segments_.size()) return keeps_together_ ? 0 : unused;
  // Making a segment costs a sync of the folder, so a small one stays for the next change.
  const bool keeps_last = unused > 0 && !broken_ && last_is_open_ && segments_.back()->size <= segment_size_ / 16;
  return keeps_last ? unused - 1 : unused;
}

Task<Result<void>> Journal::delete_segments(std::vector<std::string> names) {
  const JournalExtent::Marks marks{first_, synced_to_};
  if (const Result<void> noted = co_await extent_.write_durably(runtime_, marks); !noted) co_return noted;
  for (const std::string& name : names) {
    // One at a time, so that a crash leaves no gap even if the extent is lost.
    const auto remove = [&] {
      const Result<void> removed = disk_.remove(name);
      return removed ? disk_.sync_folder(kFolder) : removed;
    };
    if (const Result<void> removed = co_await runtime_.offload(remove); !removed) co_return removed;
  }
  co_return {};
}

Task<void> Journal::reclaim() {
  while (reclaiming_) co_await changed_.wait();
  reclaiming_ = true;
  // Lost segments must be given up too, although there is nothing to delete.
  for (size_t count = 0; (count = count_deletable()) > 0 || (segments_.empty() && first_ <= sequence_);) {
    const bool takes_all = count == segments_.size();
    if (takes_all) last_is_open_ = false;
    const uint64_t next = takes_all ? sequence_ + 1 : segments_[count]->first;
    // A record may be unused only because a later one has replaced it.
    const auto unused = [](const auto& segment) { return segment.use_count() == 1; };
    if (const Result<void> synced = co_await sync(); !synced && !std::ranges::all_of(segments_, unused)) break;

    first_ = next;
    std::vector<std::string> names;
    for (const auto& segment : segments_ | std::views::take(count)) names.push_back(segment->name);
    if (const Result<void> deleted = co_await delete_segments(names); !deleted) {
      std::ignore = fail(deleted.error());
      break;
    }
    segments_.erase(segments_.begin(), segments_.begin() + std::ssize(names));
  }
  if (segments_.empty() && !syncing_) {
    broken_ = keeps_together_ = lost_records_ = last_is_open_ = false;
    sync_failure_.reset();
    synced_to_ = sync_needed_to_;
  }
  reclaiming_ = false;
  changed_.notify_all();
}

uint64_t Journal::bytes() const {
  uint64_t bytes = 0;
  for (const auto& segment : segments_) bytes += segment->size;
  return bytes;
}

}  // namespace tailorfs
