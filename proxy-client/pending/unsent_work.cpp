#include "proxy-client/pending/unsent_work.h"

#include "proxy-client/pending/copies/copy_manifests.h"

namespace tailorfs {

Result<std::unique_ptr<UnsentWork>> UnsentWork::recover(Runtime& runtime, Disk& disk, uint64_t segment_size) {
  auto work = std::make_unique<UnsentWork>(runtime, disk, segment_size);
  const Result<void> recovered = work->journal_.recover([&](const JournalRecord& record, const RecordData& data) {
    const bool is_name = record.kind == JournalRecord::Kind::name || record.kind == JournalRecord::Kind::names_flushed;
    is_name ? work->names_.recover(record, data) : work->dirty_.recover(record, data);
  });
  if (!recovered) return recovered.error();
  work->dirty_.finish_recovery();
  work->errors_ = std::make_unique<SavedErrors>(runtime, work->journal_.notes());
  return work;
}

bool UnsentWork::needs_records_before(uint64_t sequence) const {
  return names_.needs_records_before(sequence) || dirty_.needs_records_before(sequence);
}

uint64_t UnsentWork::count_files() {
  const uint64_t copies = journal_.notes().starting_with(CopyManifest::kKeyLetter).size();
  const uint64_t known = dirty_.all().size() + names_.files_with_clean_content(dirty_) + copies;
  return std::max<uint64_t>(known, journal_.lost_records() ? 1 : 0);
}

}  // namespace tailorfs
