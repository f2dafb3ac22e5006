#include "proxy-client/pending/journal/journal_notes.h"

namespace tailorfs {

void JournalNotes::recover(const JournalRecord& record, const RecordData& data) {
  if (record.kind == JournalRecord::Kind::note_erased) {
    replace(record.path, {});
    notes_.erase(record.path);
    return;
  }
  const Result<Bytes> value = data.was_found_damaged ? Bytes() : data.read();
  const Room room = record.offset == 1 ? Room::reserve : Room::ordinary;
  replace(record.path, {std::string(value ? value->view() : ""), room, record.sequence});
}

std::vector<std::pair<std::string, std::string>> JournalNotes::starting_with(char letter) const {
  std::vector<std::pair<std::string, std::string>> found;
  for (const auto& [key, note] : notes_) {
    if (key.starts_with(letter) && note.value) found.emplace_back(key.substr(1), *note.value);
  }
  return found;
}

void JournalNotes::set(const std::string& key, std::string value, Room room) { change(key, {std::move(value), room}); }

void JournalNotes::erase(const std::string& key) {
  if (notes_.contains(key)) change(key, {});
}

void JournalNotes::replace(const std::string& key, Note note) {
  const auto size_of = [&](const Note& each) {
    return each.value ? sizeof(JournalRecord) + key.size() + each.value->size() : 0;
  };
  Note& place = notes_[key];
  bytes_ += size_of(note) - size_of(place);
  ordinary_ += (note.room == Room::ordinary ? 1 : 0) - (place.room == Room::ordinary ? 1 : 0);
  place = std::move(note);
}

void JournalNotes::change(const std::string& key, Note note) {
  replace(key, std::move(note));
  unwritten_.insert(key);
  if (!log_.has_failed()) std::ignore = write(key);
  on_change_();
}

Result<void> JournalNotes::write(std::string key) {
  Note& note = notes_.at(key);
  JournalRecord record{.kind = note.value ? JournalRecord::Kind::note : JournalRecord::Kind::note_erased,
                       .offset = note.room == Room::reserve ? 1U : 0U,
                       .path = key};
  const Result<RecordData> written = log_.append(record, note.value ? *note.value : std::string_view(), note.room);
  if (!written) return written.error();
  unwritten_.erase(key);
  note.sequence = record.sequence;
  if (!note.value) notes_.erase(key);
  return {};
}

void JournalNotes::write_unwritten() {
  if (log_.has_failed()) return;
  std::set<Room> full;
  for (auto next = unwritten_.begin(); next != unwritten_.end();) {
    const std::string key = *next++;
    if (const Room room = notes_.at(key).room; !full.contains(room) && !write(key)) full.insert(room);
  }
}

Task<Result<void>> JournalNotes::save(std::string key) {
  if (unwritten_.contains(key)) {
    const Result<void> written = log_.has_failed() ? log_.failure() : write(key);
    if (!written) co_return written;
  }
  co_return co_await log_.sync();
}

bool JournalNotes::is_saved(const std::string& key) const {
  const auto found = notes_.find(key);
  return found != notes_.end() && !unwritten_.contains(key) && found->second.sequence <= log_.synced_to();
}

// One that is unwritten counts too, since the log may hold its last value.
Result<void> JournalNotes::carry_forward(uint64_t sequence) {
  for (const auto& [key, note] : notes_) {
    if (!note.value || note.sequence >= sequence) continue;
    if (Result<void> written = write(key); !written) return written;
  }
  return {};
}

void JournalNotes::forget(uint64_t first, uint64_t last) {
  for (auto& [key, note] : notes_) {
    if (note.sequence < first || note.sequence > last) continue;
    note.sequence = 0;
    unwritten_.insert(key);
  }
}

}  // namespace tailorfs
