#include "proxy-client/pending/journal/segment_log.h"

#include <bit>

#include "common/base/fault_point.h"
#include "common/base/hash.h"
#include "common/base/log.h"
#include "proxy-client/pending/journal/journal_format.h"
#include "proxy-client/pending/journal/log_recovery.h"

namespace tailorfs {
namespace {

const std::string kSegmentFolder(journal_format::kFolder);
constexpr uint64_t kSyncsOfARun = 64;
constexpr uint64_t kSmallFrame = 4 * KiB;
constexpr uint64_t kZerosAhead = 256 * KiB;
constexpr uint64_t kLeastReserve = 16 * KiB;
constexpr uint64_t kMostReserve = 4 * MiB;
// One change may lead to a record that it is flushed, to a fence, and to the marks of their syncs.
constexpr uint64_t kReserveForRecord = 1 * KiB;

}  // namespace

Result<void> SegmentLog::recover(const RecordVisitor& visit) {
  const Result<std::vector<uint64_t>> found = journal_format::list_segments(disk_);
  if (!found) return found.error();
  const Result<std::optional<JournalHead::Content>> read = head_.read();
  if (!read) return read.error();
  lost_head_ = !*read;
  const JournalHead::Content head =
      *read ? **read : JournalHead::Content{ClientId{runtime_.random() | 1}, found->empty() ? 1 : found->front()};
  client_ = head.client;
  dropped_to_ = first_ = head.first;

  LogRecovery recovery(head.first, head.synced, [&](const JournalRecord& record, const RecordData& data) {
    Segment& segment = *std::ranges::find(segments_.rbegin(), segments_.rend(), data.segment, &Segment::source);
    segment.end = data.position + data.length;
    segment.bytes = std::min(segment.end, segment.bytes + data.length + sizeof(record) + record.path.size());
    if (record.kind != JournalRecord::Kind::synced) visit(record, data);
  });
  std::vector<uint64_t> unwanted;
  for (const uint64_t first : *found) {
    if (first < first_) {
      unwanted.push_back(first);
      continue;
    }
    const std::string name = journal_format::segment_name(first);
    const auto file = disk_.open_file(name, Disk::Open::existing);
    if (!file) return file.error();
    const auto source = std::make_shared<RecordData::Source>(RecordData::Source{name, *file});
    const Result<std::vector<journal_format::Frame>> frames = journal_format::read_frames(*source);
    if (!frames) return frames.error();
    segments_.push_back({.first = first, .source = source, .synced_end = UINT64_MAX});
    for (const auto& [record, position, is_intact] : *frames)
      recovery.take(record, {source, position, record.length, record.checksum, !is_intact});
  }
  recovery.finish();
  lost_records_ = recovery.has_gaps() || lost_head_;
  last_ = recovery.last();
  synced_to_ = std::max(head.synced, first_ - 1);
  // The mark that has shown this may lie in the torn end.
  if (std::exchange(synced_to_, recovery.synced()) < recovery.synced() && note_synced()) std::ignore = head_.sync();
  return cut_off_torn_end(std::move(unwanted));
}

// What lies past the last record must never come back.
Result<void> SegmentLog::cut_off_torn_end(std::vector<uint64_t> unwanted) {
  for (; !segments_.empty() && segments_.back().first - 1 > last_; segments_.pop_back())
    unwanted.push_back(segments_.back().first);
  for (const uint64_t first : unwanted) {
    if (Result<void> removed = disk_.remove(journal_format::segment_name(first)); !removed) return removed;
  }
  last_is_open_ = !segments_.empty();
  if (last_is_open_) {
    Segment& segment = segments_.back();
    const Result<uint64_t> size = segment.file().size();
    if (!size) return size.error();
    // Even a cut that changes nothing would free the reserve.
    if (Result<void> cut = *size == segment.end ? Result<void>() : segment.file().truncate(segment.end); !cut)
      return cut;
    segment.reserve = ByteRange::at(std::max(segment_size_, segment.end), 0);
  }
  if (segments_.empty() && !unwanted.empty()) {
    if (Result<void> synced = disk_.sync_folder(kSegmentFolder); !synced) return synced;
  }
  return sync_now();
}

uint64_t SegmentLog::reserve_needed() const {
  const uint64_t records = std::min(last_ + 1 - first_, kMostReserve);
  const uint64_t most = std::clamp(segment_size_ / 2, kLeastReserve, kMostReserve);
  return std::clamp(std::bit_ceil(records * kReserveForRecord), kLeastReserve, most);
}

// The reserve lies where ordinary records end, so that it is allocated about once for each segment.
Result<void> SegmentLog::keep_reserve(Segment& segment, uint64_t end, uint64_t size) const {
  const ByteRange wanted = ByteRange::at(std::max({segment_size_, segment.reserve.begin, end}), size);
  if (wanted.end <= segment.reserve.end) return {};
  Result<void> reserved = segment.file().reserve(wanted.begin, wanted.size());
  if (reserved) segment.reserve = wanted;
  return reserved;
}

Result<void> SegmentLog::start_segment(uint64_t reserve) {
  const std::string name = journal_format::segment_name(last_ + 1);
  const auto file = disk_.open_file(name, Disk::Open::or_create);
  if (!file) return file.error();
  Segment segment{last_ + 1, std::make_shared<RecordData::Source>(RecordData::Source{name, *file})};
  if (Result<void> reserved = keep_reserve(segment, 0, reserve); !reserved) {
    std::ignore = disk_.remove(name);
    return reserved;
  }
  if (last_is_open_) std::ignore = segments_.back().file().truncate(segments_.back().end);  // It frees the old reserve.
  segments_.push_back(std::move(segment));
  last_is_open_ = true;
  return {};
}

Result<void> SegmentLog::open_segment(bool anew) {
  if (!last_is_open_ || (anew && segments_.back().first <= last_)) return start_segment(kLeastReserve);
  return keep_reserve(segments_.back(), segments_.back().end, anew ? kLeastReserve : reserve_needed());
}

Result<RecordData> SegmentLog::append(JournalRecord& record, std::string_view data, Room room) {
  if (!last_is_open_ || segments_.back().end >= segment_size_) {
    const Result<void> started = start_segment(reserve_needed());
    if (!started && (room == Room::ordinary || !last_is_open_)) return started.error();
  }
  Segment& segment = segments_.back();
  if (room == Room::ordinary) {
    const Result<void> reserved = keep_reserve(segment, segment.end + data.size(), reserve_needed());
    if (!reserved) return reserved.error();
  }
  record.sequence = last_ + 1;
  record.length = data.size();
  record.checksum = hash64(data);
  Result<RecordData> written = write_frame(record, data, segment.end);
  if (!written && room == Room::reserve && segment.end < segment.reserve.begin)
    written = write_frame(record, data, segment.reserve.begin);
  return written;
}

Result<RecordData> SegmentLog::write_frame(const JournalRecord& record, std::string_view data, uint64_t position) {
  Segment& segment = segments_.back();
  std::string frame = journal_format::frame_head(record, segment.source->name, position);
  const RecordData place{segment.source, position + frame.size(), record.length, record.checksum};
  frame += data;
  if (const Result<void> written = segment.file().write(position, frame); !written) return written.error();
  segment.end = position + frame.size();
  segment.bytes += frame.size();
  zero_ahead(segment, frame.size());
  ++last_;
  fault_point("journal-append");
  if (record.kind != JournalRecord::Kind::synced) sync_needed_to_ = last_;
  return place;
}

// A sync of a file that has grown must write its size and blocks too, which doubles its cost. So a run of small synced
// records goes onto zeros that one earlier sync has placed. Zeros hold no record, and a failure costs only that gain.
void SegmentLog::zero_ahead(Segment& segment, uint64_t frame_size) const {
  if (segment.syncs < kSyncsOfARun || frame_size > kSmallFrame || segment.end <= segment.zeroed_to) return;
  segment.zeroed_to = segment.end + std::min(kZerosAhead, segment_size_ / 16);
  std::ignore = segment.file().write(segment.end, std::string(segment.zeroed_to - segment.end, 0));
}

// Gives the work that syncs the segments from `first` on, as they are now.
std::function<Result<void>()> SegmentLog::take_unsynced(uint64_t first) {
  std::vector<std::shared_ptr<File>> files;
  bool has_new_name = false;
  for (Segment& segment : segments_) {
    if (segment.first < first || std::exchange(segment.synced_end, segment.end) == segment.end) continue;
    files.push_back(segment.source->file);
    ++segment.syncs;
    has_new_name = !std::exchange(segment.is_name_synced, true) || has_new_name;
  }
  return [&disk = disk_, files = std::move(files), has_new_name]() -> Result<void> {
    for (const std::shared_ptr<File>& file : files) {
      if (Result<void> synced = file->sync(); !synced) return synced;
    }
    return has_new_name ? disk.sync_folder(kSegmentFolder) : Result<void>();
  };
}

Result<void> SegmentLog::sync_now() {
  Result<void> synced = take_unsynced(0)();
  if (synced && std::exchange(synced_to_, last_) < last_) note_synced();
  return synced;
}

// A lost head stays lost until `drop_before`, since that is the evidence.
bool SegmentLog::note_synced() { return !lost_head_ && head_.write({client_, first_, synced_to_}); }

Result<RecordData> SegmentLog::append_mark(uint64_t synced) {
  JournalRecord mark{.kind = JournalRecord::Kind::synced, .offset = synced};
  return append(mark, {}, Room::reserve);
}

Task<Result<void>> SegmentLog::sync() {
  const WaitingFor journal(WaitCause::journal);
  for (const uint64_t needed = sync_needed_to_; synced_to_ < needed;) {
    if (failure_) co_return *failure_;
    if (!is_syncing_) scope_.spawn(sync_once());
    if (is_syncing_) co_await synced_.wait();
  }
  co_return {};
}

Task<void> SegmentLog::sync_once() {
  is_syncing_ = true;
  const uint64_t sequence = last_;
  const std::function<Result<void>()> work = take_unsynced(0);
  fault_point("before-journal-sync");
  if (const Result<void> synced = co_await runtime_.offload(work); !synced) {
    fail(synced.error());
  } else if (!failure_) {
    synced_to_ = std::max(synced_to_, sequence);
    note_synced();
    fault_point("after-journal-sync");
    if (last_is_open_) std::ignore = append_mark(sequence);
  }
  is_syncing_ = false;
  synced_.notify_all();
}

Error SegmentLog::fail(Error why) {
  failed_to_ = last_;
  if (!std::exchange(failure_, why)) {
    log::warning("{}; the journal takes no changes until those that it has are sent", why.message);
    on_failure_();
  }
  return why;
}

std::vector<uint64_t> SegmentLog::firsts() const {
  std::vector<uint64_t> firsts;
  for (const Segment& segment : segments_) firsts.push_back(segment.first);
  return firsts;
}

uint64_t SegmentLog::bytes_before(uint64_t first) const {
  uint64_t bytes = 0;
  for (const Segment& segment : segments_) bytes += segment.first < first ? segment.bytes : 0;
  return bytes;
}

Task<Result<void>> SegmentLog::sync_from(uint64_t first) {
  if (!segments_.empty() && segments_.back().first < first) last_is_open_ = false;
  if (!failure_) co_return co_await sync();
  const std::function<Result<void>()> work = take_unsynced(first);
  co_return co_await runtime_.offload(work);
}

Task<Result<void>> SegmentLog::save_head(uint64_t synced) {
  if (const Result<void> written = head_.write({client_, first_, synced}); !written) co_return written;
  const auto sync_head = [this] { return head_.sync(); };
  co_return co_await runtime_.offload(sync_head);
}

Task<Result<void>> SegmentLog::drop_before(uint64_t first) {
  const bool ends_failure = failure_ && failed_to_ < first;
  const uint64_t synced = ends_failure ? last_ : synced_to_;
  first_ = first;
  Result<void> saved = co_await save_head(synced);

  // A disk that copies on write may take no new head until the segments have made room. A crash before the second try
  // is then reported as damage, and only a mark keeps the later records from passing for a torn end.
  if (!saved && last_ >= first) {
    const Result<RecordData> mark = append_mark(std::max(synced, first - 1));
    if (!mark) co_return fail(mark.error());
    sync_needed_to_ = last_;
    if (const Result<void> marked = co_await sync_from(first); !marked) co_return fail(marked.error());
  }
  std::vector<std::string> names;
  for (const Segment& segment : segments_) {
    if (segment.first < first) names.push_back(segment.source->name);
  }
  segments_.erase(segments_.begin(), segments_.begin() + std::ssize(names));
  const auto remove = [&] {
    // The next start deletes one that stays.
    for (const std::string& name : names) std::ignore = disk_.remove(name);
  };
  co_await runtime_.offload(remove);
  if (!saved) saved = co_await save_head(synced);
  if (!saved) co_return fail(saved.error());

  dropped_to_ = first;
  lost_records_ = lost_head_ = false;
  if (ends_failure) {
    failure_.reset();
    synced_to_ = last_;
  }
  co_return {};
}

void SegmentLog::abandon_from(uint64_t first) {
  for (; !segments_.empty() && segments_.back().first >= first; segments_.pop_back())
    std::ignore = disk_.remove(segments_.back().source->name);
  last_is_open_ = false;
  last_ = first - 1;
  sync_needed_to_ = std::min(sync_needed_to_, last_);
}

}  // namespace tailorfs
