#include "proxy-client/pending/data/dirty_files.h"

namespace tailorfs {

void DirtyFiles::recover(const JournalRecord& record, const RecordData& data) {
  apply(record, data);
  if (const Pointer file = find(record.file); file && file->is_clean()) files_.erase(record.file);
}

void DirtyFiles::finish_recovery() {
  for (const auto& [handle, file] : files_) file->note_recovery(journal_.lost_records(), Version{runtime_.random()});
}

void DirtyFiles::set_observer(std::function<void(const Pointer&)> on_new_file) {
  on_new_file_ = std::move(on_new_file);
  std::map<uint64_t, Pointer> in_order;
  for (const auto& [handle, file] : files_) in_order.emplace(file->last_sequence(), file);
  for (const auto& [sequence, file] : in_order) on_new_file_(file);
}

DirtyFiles::Pointer DirtyFiles::find(const Handle& file) const {
  if (files_.empty()) return nullptr;
  const auto found = files_.find(file);
  return found == files_.end() ? nullptr : found->second;
}

bool DirtyFiles::needs_records_before(uint64_t sequence) const {
  return std::ranges::any_of(files_, [&](const auto& file) { return file.second->oldest_needed() < sequence; });
}

void DirtyFiles::count(const DirtyFile& file, int sign) {
  bytes_ += sign * file.extents().bytes();
  pieces_ += sign * file.extents().size();
}

void DirtyFiles::apply(const JournalRecord& record, const RecordData& data) {
  using Kind = JournalRecord::Kind;
  Pointer file = find(record.file);
  const bool is_new = file == nullptr;
  if (is_new && (record.kind == Kind::flushed || record.kind == Kind::removal)) return;
  if (record.kind == Kind::resize && !record.request.empty()) resizes_.put(record.request, true);
  if (is_new) file = files_[record.file] = std::make_shared<DirtyFile>(record);
  count(*file, -1);
  file->apply(record, data, runtime_.now());
  count(*file, +1);
  if (is_new && on_new_file_) on_new_file_(file);
}

Result<void> DirtyFiles::add(JournalRecord record, std::string_view data) {
  const Result<RecordData> place = journal_.add_change(record, data);
  if (!place) return place.error();
  apply(record, *place);
  return {};
}

void DirtyFiles::add_progress(const JournalRecord& record) {
  apply(record, {});
  journal_.add_progress(record);
}

bool DirtyFiles::note_removal(const Handle& file, bool is_asked_for) {
  const Pointer dirty = find(file);
  if (dirty == nullptr || dirty->is_clean() || dirty->is_being_removed() == is_asked_for) return false;
  add_progress({.kind = JournalRecord::Kind::removal, .offset = is_asked_for ? 1U : 0U, .file = file});
  return true;
}

void DirtyFiles::erase_range(DirtyFile& file, ByteRange range) {
  count(file, -1);
  file.extents_.erase(range);
  count(file, +1);
}

Task<void> DirtyFiles::retire(Pointer file, uint64_t sequence) {
  if (!contains(file)) co_return;
  add_progress({.kind = JournalRecord::Kind::flushed, .offset = sequence, .file = file->handle()});
  // If this fails, whoever would write over these changes waits for Journal::settle.
  std::ignore = co_await journal_.sync();
  file->retired_to_ = std::max(file->retired_to_, sequence);
  changed.notify_all();
}

void DirtyFiles::remove(const Pointer& file) {
  check(!file->delivery().is_unsent() && file->is_clean(), "a file leaves only with nothing unsent");
  if (contains(file)) files_.erase(file->handle());
  changed.notify_all();
}

bool DirtyFiles::discard(const Handle& file) {
  const Pointer dirty = find(file);
  if (dirty == nullptr || !dirty->delivery().discard()) return false;
  for (ListNode* watch = discard_watches_.first(); watch != &discard_watches_; watch = watch->first())
    static_cast<DiscardWatch*>(watch)->files.insert(file);
  add_progress({.kind = JournalRecord::Kind::flushed, .offset = dirty->last_sequence(), .file = file});
  remove(dirty);
  return true;
}

}  // namespace tailorfs
