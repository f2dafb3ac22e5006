#pragma once

#include <functional>
#include <map>
#include <unordered_map>
#include <vector>

#include "common/async/condition.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// One stay of a client in the session. Numbers are not used again.
enum class Holder : uint32_t { none = 0 };

// The files that clients use without asking, in the order of their last grant or renewal.
class DelegationTable {
 public:
  struct ByUse : ListNode {};
  struct ByWriter : ListNode {};

  class Entry : ByUse, ByWriter {
   public:
    const Handle& file() const { return *file_; }
    Instant used() const { return used_; }
    bool is_folder() const { return is_folder_; }
    bool is_read_by(Holder holder) const { return std::ranges::count(readers, holder) > 0; }
    // Notes the file's state, or that it is gone, and says whether that differs from the last one.
    bool note_state(const Attributes* attributes);
    // It may have delayed changes. Nobody else reads, then.
    Holder writer() const { return writer_; }
    // The writer has nothing delayed any more. If it is a reader, it stays one.
    void end_writing();
    void drop_writer();

    std::vector<Holder> readers;  // They trust what they have cached.
    bool writer_delays = false;   // The writer may delay more.
    bool writer_holds = false;    // It has had Grant::all, and may have delayed changes of names or attributes.

   private:
    friend DelegationTable;
    const Handle* file_ = nullptr;
    bool is_folder_ = false;
    Holder writer_ = Holder::none;
    Instant used_;
    uint64_t state_ = 0;
  };

  Entry* find(const Handle& file);
  // Finds or makes the entry, as the most recently used.
  Entry& use(const Handle& file, Instant now);
  void erase(const Handle& file) { entries_.erase(Handle(file)); }
  void erase_if_unused(const Entry& entry) {
    if (entry.readers.empty() && entry.writer() == Holder::none) erase(entry.file());
  }
  Entry* least_recently_used() {
    return order_.alone() ? nullptr : static_cast<Entry*>(static_cast<ByUse*>(order_.first()));
  }
  void set_writer(Entry& entry, Holder writer);
  // Any file that it is the writer of. Null if there is none.
  Entry* written_by(Holder writer);
  // Their entries keep their writer, but `written_by` no longer finds them.
  void forget_writers(const std::function<bool(Holder)>& has_left) {
    std::erase_if(written_, [&](const auto& list) { return has_left(list.first); });
  }
  size_t size() const { return entries_.size(); }

  // A place in a walk over all files, which the table's changes do not spoil.
  struct Cursor {
    size_t bucket = 0;
    size_t buckets = 0;
  };
  // About `count` more files; none at the end.
  std::vector<Handle> walk(Cursor& cursor, size_t count) const;

 private:
  ListNode order_;
  std::map<Holder, ListNode> written_;
  std::unordered_map<Handle, Entry> entries_;
};

}  // namespace tailorfs
