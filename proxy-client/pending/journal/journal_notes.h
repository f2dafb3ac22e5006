#pragma once

#include <map>
#include <set>

#include "proxy-client/pending/journal/segment_log.h"

namespace tailorfs {

// A small map that lives in the journal, for what is irreplaceable and is no change to a file: the manifests of synced
// copies, fences, and errors that nobody has heard of. The first letter of a key says whose it is.
//
// A change shows at once. It is appended to the log at once if the disk allows, and otherwise as soon as it does.
class JournalNotes {
 public:
  using Room = SegmentLog::Room;

  // `on_change` is told of each change, since it leaves garbage in the log, or waits to be written.
  JournalNotes(SegmentLog& log, std::function<void()> on_change) : log_(log), on_change_(std::move(on_change)) {}

  // The rest of each key that starts with `letter`, and its value. A value that was found damaged is empty.
  std::vector<std::pair<std::string, std::string>> starting_with(char letter) const;
  // Only a note that stands for progress may use the log's reserve. If a full disk cannot be relieved otherwise, such a
  // note leaves the log for a moment.
  void set(const std::string& key, std::string value, Room room);
  void erase(const std::string& key);
  // Waits until the key's latest change is durable.
  Task<Result<void>> save(std::string key);
  bool is_saved(const std::string& key) const;

  // The rest is for the Journal.
  void recover(const JournalRecord& record, const RecordData& data);
  // Whether all notes stand for progress.
  bool can_wait() const { return ordinary_ == 0; }
  bool are_written() const { return unwritten_.empty(); }
  void write_unwritten();
  // The most that `carry_forward` would write.
  uint64_t bytes() const { return bytes_; }
  // Writes again each note that the log has only before `sequence`, so that those records can go.
  Result<void> carry_forward(uint64_t sequence);
  // The log no longer has the records from `first` to `last`.
  void forget(uint64_t first, uint64_t last);

 private:
  struct Note {
    std::optional<std::string> value;  // None while its erasure waits to be written.
    Room room = Room::reserve;
    uint64_t sequence = 0;  // Of the record that holds this value, or zero.
  };

  void replace(const std::string& key, Note note);
  void change(const std::string& key, Note note);
  Result<void> write(std::string key);

  SegmentLog& log_;
  std::function<void()> on_change_;
  std::map<std::string, Note> notes_;
  std::set<std::string> unwritten_;
  size_t ordinary_ = 0;  // The notes that may not use the reserve.
  uint64_t bytes_ = 0;
};

}  // namespace tailorfs
