#pragma once

#include "proxy-client/pending/journal/journal_notes.h"
#include "rpc/link/lock_calls.h"

namespace tailorfs {

// What the next run must know of this one's locks: the tenure, to end them at once, and the files, whose unsent work
// must reach the origin first. A note is in the journal before all that is written under it, so none needs a sync.
class LockNotes {
 public:
  explicit LockNotes(JournalNotes& notes) : notes_(notes) {}

  link::Tenure tenure() const;
  // With the tenure under which each was locked.
  std::map<Handle, link::Tenure> files() const;

  void set_tenure(link::Tenure tenure) { set(std::string(1, kTenureLetter), tenure); }
  void set_file(const Handle& file, link::Tenure tenure) { set(kFileLetter + std::string(file.view()), tenure); }

 private:
  static constexpr char kTenureLetter = 't';
  static constexpr char kFileLetter = 'l';

  void set(const std::string& key, link::Tenure tenure);

  JournalNotes& notes_;
};

}  // namespace tailorfs
