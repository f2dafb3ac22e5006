#include "proxy-client/writeback/journal.h"

#include <cerrno>

#include "common/fault_point.h"
#include "common/hash.h"
#include "proxy-client/writeback/journal_format.h"

namespace tailorfs {
namespace {

using Kind = JournalRecord::Kind;
using journal_format::Frame;

const std::string kFolder(journal_format::kFolder);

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

// The records end at the first that is missing or torn, unless a later one or the note says that it had been synced.
// Then it is damage, and the rest counts too.
Task<Result<void>> Journal::recover(Visitor visit) {
  Result<std::vector<std::string>> names = disk_.list(kFolder);
  if (!names) co_return names.error();
  std::ranges::sort(*names);
  const Result<uint64_t> noted = journal_format::noted_as_synced(disk_);
  if (!noted) co_return noted.error();

  struct Doubtful {
    JournalRecord record;
    Place place;
  };
  std::vector<Doubtful> doubtful;
  uint64_t sound_to = 0;  // The last sequence number that was shown.
  uint64_t sound_size = 0;
  size_t sound_segments = 0;
  size_t noted_segments = 0;  // Those that the note speaks for.
  const auto show_up_to = [&](uint64_t sequence) {
    auto next = doubtful.begin();
    for (; next != doubtful.end() && next->record.sequence <= sequence; ++next) {
      const auto& [sound, place] = *next;
      lost_records_ = lost_records_ || sound.sequence != sound_to + 1;
      sound_to = sound.sequence;
      sound_size = place.position + place.length;
      sound_segments = std::ranges::find(segments_, place.segment) - segments_.begin() + 1;
      visit(sound, place);
    }
    doubtful.erase(doubtful.begin(), next);
    lost_records_ = lost_records_ || sound_to < sequence;
  };
  for (const std::string& name : *names) {
    const auto first = journal_format::first_sequence_of(name);
    if (!first) continue;
    auto segment = std::make_shared<Segment>(Segment{journal_format::segment_name(*first)});
    auto file = disk_.open_file(segment->name, Disk::Open::existing);
    if (!file) co_return file.error();
    segment->file = *file;
    const auto read = [&] { return journal_format::read_frames(*segment); };
    Result<std::vector<Frame>> frames = co_await runtime_.offload(read);
    if (!frames) co_return frames.error();
    if (segments_.empty()) sound_to = *first - 1;
    segments_.push_back(segment);
    if (*first <= *noted) noted_segments = segments_.size();

    for (Frame& frame : *frames) {
      const JournalRecord& record = frame.record;
      const bool vouches = record.kind == Kind::synced && record.offset > sound_to;
      const bool follows = doubtful.empty() && record.sequence == sound_to + 1 && frame.data_intact;
      doubtful.push_back({record, {segment, frame.data_position, record.length, record.checksum, !frame.data_intact}});
      if (!follows && !vouches) continue;
      show_up_to(follows ? record.sequence : record.offset);
      broken_ = broken_ || !follows;
    }
  }

  if (noted_segments > 0 && sound_to < *noted) {
    show_up_to(*noted);
    broken_ = true;
    sound_to = *noted;
    sound_segments = std::max(sound_segments, noted_segments);  // The next start must find the damage too.
  }
  if (sound_segments == 0) {
    if (auto cleared = journal_format::clear_note(disk_); !cleared) co_return cleared;
  }

  // What lies past the end must never come back.
  for (; segments_.size() > sound_segments; segments_.pop_back()) {
    if (auto removed = disk_.remove(segments_.back()->name); !removed) co_return removed;
  }
  if (!names->empty()) {
    if (auto synced = disk_.sync_folder(kFolder); !synced) co_return synced;
  }
  if (!segments_.empty() && !broken_) {
    segments_.back()->size = sound_size;
    if (auto cut = segments_.back()->file->truncate(sound_size); !cut) co_return cut;
  }
  sequence_ = sync_needed_to_ = sound_to;
  co_return co_await sync();
}

Error Journal::fail(Error why) {
  if (trouble_.current().empty()) trouble_.report(why.message + "; changes go straight to the server meanwhile");
  broken_ = true;
  return why;
}

Result<void> Journal::start_segment() {
  auto segment = std::make_shared<Segment>(Segment{journal_format::segment_name(sequence_ + 1)});
  const auto file = disk_.open_file(segment->name, Disk::Open::or_create);
  if (!file) return file.error();
  segment->file = *file;
  segments_.push_back(std::move(segment));
  last_is_open_ = true;
  return {};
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
    if (std::exchange(segment->synced_size, segment->size) != segment->size) files.push_back(segment->file);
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
    if (!note_) note_ = journal_format::open_note(disk_);
    if (note_) journal_format::note_synced(**note_, sequence);
    fault_point("after-journal-sync");
    JournalRecord mark{.kind = Kind::synced, .offset = sequence};
    if (last_is_open_) std::ignore = append(mark);
  } else {
    sync_failure_ = fail(synced.error());
  }
  syncing_ = false;
  changed_.notify_all();
}

bool Journal::can_delete_oldest() const {
  if (segments_.empty() || segments_.front().use_count() > 1) return false;
  const auto is_used = [](const auto& segment) { return segment.use_count() > 1; };
  if (keeps_together_ && std::ranges::any_of(segments_, is_used)) return false;
  // Making a segment costs a sync of the folder, so a small one stays for the next change.
  return segments_.size() > 1 || broken_ || !last_is_open_ || segments_.front()->size > segment_size_ / 16;
}

Task<void> Journal::reclaim() {
  while (reclaiming_) co_await changed_.wait();
  reclaiming_ = true;
  while (can_delete_oldest()) {
    // A record may be unused only because a later one has replaced it.
    if (segments_.size() == 1) last_is_open_ = false;
    const std::string name = segments_.front()->name;
    const auto unused = [](const auto& segment) { return segment.use_count() == 1; };
    if (const Result<void> synced = co_await sync(); !synced && !std::ranges::all_of(segments_, unused)) break;

    // One at a time, so that a crash leaves no gap.
    const auto remove = [&] {
      const Result<void> removed = disk_.remove(name);
      return removed ? disk_.sync_folder(kFolder) : removed;
    };
    if (const Result<void> removed = co_await runtime_.offload(remove); !removed) {
      std::ignore = fail(removed.error());
      break;
    }
    segments_.pop_front();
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
