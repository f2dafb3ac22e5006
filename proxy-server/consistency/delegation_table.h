#pragma once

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
  class Entry : ListNode {
   public:
    const Handle& file() const { return *file_; }
    Instant used() const { return used_; }
    bool is_read_by(Holder holder) const { return std::ranges::count(readers, holder) > 0; }
    // Notes the file's state, or that it is gone, and says whether that differs from the last one.
    bool note_state(const Attributes* attributes);
    void drop_writer();

    std::vector<Holder> readers;   // They trust what they have cached.
    Holder writer = Holder::none;  // It may have delayed changes. Nobody else reads, then.
    bool writer_delays = false;    // It may delay more.
    bool writer_holds = false;     // It has had Grant::all, and may have delayed changes of names or attributes.

   private:
    friend DelegationTable;
    const Handle* file_ = nullptr;
    Instant used_;
    uint64_t state_ = 0;
  };

  Entry* find(const Handle& file);
  // Finds or makes the entry, as the most recently used.
  Entry& use(const Handle& file, Instant now);
  void erase(const Handle& file) { entries_.erase(Handle(file)); }
  void erase_if_unused(const Entry& entry) {
    if (entry.readers.empty() && entry.writer == Holder::none) erase(entry.file());
  }
  Entry* least_recently_used() { return order_.alone() ? nullptr : static_cast<Entry*>(order_.first()); }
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
  std::unordered_map<Handle, Entry> entries_;
};

}  // namespace tailorfs
