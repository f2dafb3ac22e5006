#pragma once

#include "proxy-client/pending/journal/journal_notes.h"
#include "rpc/link/delayed_names.h"
#include "rpc/link/lock_calls.h"

namespace tailorfs {

// What the next run must know of this one's locks: the tenure, to end them at once, and the files, whose unsent work
// must reach the origin first. A note is in the journal before all that is written under it, so none needs a sync.
class LockNotes {
 public:
  struct File {
    link::Tenure tenure = link::Tenure::none;  // Under which it was locked.
    link::EntryRef place;

    static auto fields(auto& self) { return std::tie(self.tenure, self.place); }
  };

  explicit LockNotes(JournalNotes& notes) : notes_(notes) {}

  link::Tenure tenure() const;
  std::map<Handle, File> files() const;
  // Both erase the note if the tenure is none.
  void set_tenure(link::Tenure tenure);
  void set_file(const Handle& file, const File& note);

 private:
  JournalNotes& notes_;
};

}  // namespace tailorfs
