#include "proxy-client/writeback/dirty_files.h"

namespace tailorfs {
namespace {

using Kind = JournalRecord::Kind;

constexpr Duration kEmptyingStep = 20ms;

}  // namespace

Task<Result<void>> DirtyFiles::recover(Journal::Visitor others) {
  const Journal::Visitor visit = [&](const JournalRecord& record, const Journal::Place& place) {
    if (record.kind == Kind::name || record.kind == Kind::names_flushed) return others(record, place);
    apply(record, place);
    if (const Pointer file = find(record.file); file && file->is_clean()) files_.erase(record.file);
  };
  const Result<void> recovered = co_await journal_.recover(visit);
  for (const auto& [handle, file] : files_) {
    file->urgent = file->recovered = true;
    // A replay would find it only after sending the file's other pieces.
    const auto is_damaged = [](const Piece& piece) { return piece.place.was_found_damaged; };
    file->damaged = journal_.lost_records() || std::ranges::any_of(file->pieces(ByteRange::everything()), is_damaged);
    // Unsynced writes may be gone, and somebody may have seen their successors under this version.
    file->record.attributes.version = Version{runtime_.random()};
  }
  if (journal_.lost_records()) log::error("the journal is damaged: some delayed changes are lost");
  co_return recovered;
}

DirtyFiles::Pointer DirtyFiles::find(const Handle& file) const {
  if (files_.empty()) return nullptr;
  const auto found = files_.find(file);
  return found == files_.end() ? nullptr : found->second;
}

void DirtyFiles::count(const DirtyFile& file, int sign) {
  bytes_ += sign * file.bytes();
  pieces_ += sign * file.piece_count();
}

void DirtyFiles::apply(const JournalRecord& record, const Journal::Place& place) {
  Pointer file = find(record.file);
  if (record.kind == Kind::synced || ((record.kind == Kind::flushed || record.kind == Kind::removal) && !file)) return;
  if (record.kind == Kind::resize && !record.request.empty()) resizes_.put(record.request, true);
  if (!file) {
    file = files_[record.file] = std::make_shared<DirtyFile>(record, runtime_.now());
    changed.notify_all();
  }
  count(*file, -1);
  file->apply(record, place);
  count(*file, +1);
}

Result<void> DirtyFiles::add(JournalRecord record, std::string_view data) {
  const Result<Journal::Place> place = journal_.append(record, data);
  if (!place) return place.error();
  apply(record, *place);
  return {};
}

void DirtyFiles::note_removal(const Handle& file, bool is_asked_for) {
  const Pointer dirty = find(file);
  if (dirty == nullptr || dirty->is_clean() || dirty->is_to_go == is_asked_for) return;
  JournalRecord record{.kind = Kind::removal, .offset = is_asked_for ? 1U : 0U, .file = file};
  std::ignore = journal_.append(record);
  apply(record, {});
}

Task<void> DirtyFiles::retire(Pointer file, uint64_t sequence) {
  if (!contains(file)) co_return;
  JournalRecord record{.kind = Kind::flushed, .offset = sequence, .file = file->record.file};
  if (!journal_.is_broken()) unnoted_.clear();
  const bool appended = static_cast<bool>(journal_.append(record));
  if (!appended && file->rest_would_pass) journal_.keep_together();
  apply(record, {});
  if (const Result<void> synced = co_await journal_.sync(); !synced || !appended) unnoted_.insert(record.file);
  file->retired_to = std::max(file->retired_to, sequence);
  if (file->is_clean() && contains(file)) files_.erase(record.file);
  changed.notify_all();
}

bool DirtyFiles::may_come_back(const Handle& file) const { return journal_.is_broken() && unnoted_.contains(file); }

Task<void> DirtyFiles::press_for_empty_journal() {
  changed.notify_all();
  co_await runtime_.sleep(kEmptyingStep);
}

void DirtyFiles::erase_range(DirtyFile& file, ByteRange range) {
  count(file, -1);
  file.erase(range);
  count(file, +1);
}

}  // namespace tailorfs
