#include "proxy-client/pending/conflicts/conflict_file.h"

#include <fmt/chrono.h>

namespace tailorfs {
namespace {

std::string new_conflict_name(Runtime& runtime, const std::string& path) {
  constexpr size_t kLongestBaseName = 160;
  const std::string base_name = path.empty() ? "unnamed" : path.substr(path.rfind('/') + 1, kLongestBaseName);
  const std::tm time =
      fmt::gmtime(std::chrono::duration_cast<std::chrono::seconds>(runtime.wall_time().time_since_epoch()).count());
  // No copy's own name ends like a note's.
  return fmt::format("{}/{:%Y%m%dT%H%M%SZ}-{:08x}-{}{}", ConflictFile::kFolder, time, runtime.random() >> 32, base_name,
                     base_name.ends_with(ConflictFile::kNoteSuffix) ? "_" : "");
}

}  // namespace

ConflictFile::ConflictFile(Runtime& runtime, Disk& disk, std::string path, std::string reason)
    : disk_(disk),
      path_(std::move(path)),
      reason_(std::move(reason)),
      name_(new_conflict_name(runtime, path_)),
      file_(disk.open_file(name_, Disk::Open::or_create)) {}

ConflictFile::~ConflictFile() {
  if (is_finished_) return;
  std::ignore = disk_.remove(name_ + std::string(kNoteSuffix));
  std::ignore = disk_.remove(name_);
}

Result<void> ConflictFile::write(uint64_t offset, std::string_view data) {
  return file_ ? (*file_)->write(offset, data) : file_.error();
}

void ConflictFile::add_missing(ByteRange range) {
  if (!missing_.empty() && missing_.back().end == range.begin) {
    missing_.back().end = range.end;
  } else if (range.size() > 0) {
    missing_.push_back(range);
  }
}

std::string ConflictFile::note() {
  std::ranges::sort(missing_, {}, &ByteRange::begin);
  std::string text = fmt::format("reason: {}\nmissing:", reason_);
  for (const ByteRange& range : missing_) text += fmt::format(" {}-{}", range.begin, range.end - 1);
  // The path comes last, because it may hold anything.
  return text + (missing_.empty() ? " none" : "") + "\npath: " + path_ + "\n";
}

Result<std::string> ConflictFile::finish(uint64_t size) {
  if (!file_) return file_.error();
  if (auto resized = (*file_)->truncate(size); !resized) return resized.error();
  if (auto synced = (*file_)->sync(); !synced) return synced.error();
  const auto note_file = disk_.open_file(name_ + std::string(kNoteSuffix), Disk::Open::or_create);
  if (!note_file) return note_file.error();
  if (auto written = (*note_file)->write(0, note()); !written) return written.error();
  if (auto synced = (*note_file)->sync(); !synced) return synced.error();
  if (auto synced = disk_.sync_folder(std::string(kFolder)); !synced) return synced.error();
  is_finished_ = true;
  return disk_.path_of(name_);
}

}  // namespace tailorfs
