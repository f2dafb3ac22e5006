#include "proxy-client/locks/lock_notes.h"

#include "common/base/pack.h"

namespace tailorfs {
namespace {

constexpr const char* kTenureKey = "t";
constexpr char kLockedFileLetter = 'l';
// The server's tenures are odd, so a damaged note passes for one of a lease that has lapsed.
constexpr link::Tenure kUnknownTenure{2};

}  // namespace

link::Tenure LockNotes::tenure() const {
  const auto found = notes_.starting_with(*kTenureKey);
  return found.empty() ? link::Tenure::none : unpack<link::Tenure>(found.front().second).value_or(kUnknownTenure);
}

std::map<Handle, LockNotes::File> LockNotes::files() const {
  std::map<Handle, File> files;
  for (const auto& [file, note] : notes_.starting_with(kLockedFileLetter))
    files[Handle::copy_of(file)] = unpack<File>(note).value_or(File{kUnknownTenure});
  return files;
}

void LockNotes::set_tenure(link::Tenure tenure) {
  if (tenure == link::Tenure::none) return notes_.erase(kTenureKey);
  notes_.set(kTenureKey, pack(tenure), JournalNotes::Room::ordinary);
}

void LockNotes::set_file(const Handle& file, const File& note) {
  const std::string key = kLockedFileLetter + std::string(file.view());
  note.tenure == link::Tenure::none ? notes_.erase(key) : notes_.set(key, pack(note), JournalNotes::Room::ordinary);
}

}  // namespace tailorfs
