#include "proxy-client/pending/journal/journal_notes.h"

namespace tailorfs {

void JournalNotes::recover(const JournalRecord& record, const RecordData& data) {
  notes_.erase(record.path);
  if (record.kind == JournalRecord::Kind::note_erased) return;
  const Result<Bytes> value = data.was_found_damaged ? Bytes() : data.read();
  notes_[record.path] = {std::string(value ? value->view() : ""), Room::ordinary, record.sequence};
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

void JournalNotes::change(const std::string& key, Note note) {
  const auto [place, is_new] = notes_.try_emplace(key);
  erased_ += (note.value ? 0 : 1) - (is_new || place->second.value ? 0 : 1);
  place->second = std::move(note);
  unwritten_.insert(key);
  if (!log_.has_failed()) std::ignore = write(key);
  on_change_();
}

Result<void> JournalNotes::write(std::string key) {
  Note& note = notes_.at(key);
  JournalRecord record{.kind = note.value ? JournalRecord::Kind::note : JournalRecord::Kind::note_erased, .path = key};
  const Result<RecordData> written = log_.append(record, note.value ? *note.value : std::string_view(), note.room);
  if (!written) return written.error();
  unwritten_.erase(key);
  note.sequence = record.sequence;
  if (!note.value) erased_ -= notes_.erase(key);
  return {};
}

void JournalNotes::write_unwritten() {
  if (log_.has_failed()) return;
  for (const std::string& key : std::set(unwritten_)) std::ignore = write(key);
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

uint64_t JournalNotes::bytes_before(uint64_t sequence) const {
  uint64_t bytes = 0;
  for (const auto& [key, note] : notes_) {
    if (note.value && note.sequence < sequence) bytes += sizeof(JournalRecord) + key.size() + note.value->size();
  }
  return bytes;
}

// One that is unwritten counts too, since the log may hold its last value.
Result<void> JournalNotes::carry_forward(uint64_t sequence) {
  for (const auto& [key, note] : notes_) {
    if (!note.value || note.sequence >= sequence) continue;
    if (Result<void> written = write(key); !written) return written;
  }
  return {};
}

void JournalNotes::forget_from(uint64_t sequence) {
  for (auto& [key, note] : notes_) {
    if (note.sequence < sequence) continue;
    note.sequence = 0;
    unwritten_.insert(key);
  }
}

}  // namespace tailorfs
