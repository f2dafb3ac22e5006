#pragma once

#include "proxy-client/pending/journal/saved_errors.h"
#include "proxy-client/pending/names/name_log.h"

namespace tailorfs {

// The journal, and what is kept in step with it. A command can look at this without a client.
class UnsentWork {
 public:
  // Takes over what the last run has left. `open_cache_folder` must have come first. It blocks.
  static Result<std::unique_ptr<UnsentWork>> recover(Runtime& runtime, Disk& disk, uint64_t segment_size);
  UnsentWork(Runtime& runtime, Disk& disk, uint64_t segment_size)
      : journal_(runtime, disk, segment_size), dirty_(runtime, journal_), names_(runtime, journal_) {}

  Journal& journal() { return journal_; }
  DirtyFiles& dirty() { return dirty_; }
  NameLog& names() { return names_; }
  SavedErrors& errors() { return *errors_; }

  bool needs_records_before(uint64_t sequence) const;
  // The files with delayed changes or synced copies. Never zero for a journal that has lost records.
  uint64_t count_files();

 private:
  Journal journal_;
  DirtyFiles dirty_;
  NameLog names_;
  std::unique_ptr<SavedErrors> errors_;
};

}  // namespace tailorfs
