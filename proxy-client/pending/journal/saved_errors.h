#pragma once

#include "proxy-client/api/file_errors.h"
#include "proxy-client/pending/journal/journal_notes.h"

namespace tailorfs {

// The error sequences, with what must outlast this process kept as notes in the journal: the fences, since an NFS
// mount outlives its client, and the failure that no command has reported.
class SavedErrors final : FileErrors::Keeper {
 public:
  static std::string fence_key(const Handle& file);

  // Takes over those of the last run. The journal must be recovered.
  SavedErrors(Runtime& runtime, JournalNotes& notes);

  FileErrors& files() { return errors_; }
  // Waits until the file's fence is durable. If the disk fails, that comes later.
  Task<void> save_fence(Handle file);

 private:
  void keep_fence(const Handle& file, bool stands) override;
  void keep_unreported(const std::optional<std::string>& message) override;

  JournalNotes& notes_;
  FileErrors errors_;
};

}  // namespace tailorfs
