#include "proxy-client/locks/lock_notes.h"

#include "common/base/pack.h"

namespace tailorfs {

link::Tenure LockNotes::tenure() const {
  const auto found = notes_.starting_with(kTenureLetter);
  return found.empty() ? link::Tenure::none : unpack<link::Tenure>(found.front().second).value_or(link::Tenure::none);
}

std::map<Handle, link::Tenure> LockNotes::files() const {
  // The server's tenures are odd, so a damaged note passes for one of a lease that has lapsed.
  constexpr link::Tenure kUnknown{2};
  std::map<Handle, link::Tenure> files;
  for (const auto& [file, tenure] : notes_.starting_with(kFileLetter))
    files[Handle::copy_of(file)] = unpack<link::Tenure>(tenure).value_or(kUnknown);
  return files;
}

void LockNotes::set(const std::string& key, link::Tenure tenure) {
  tenure == link::Tenure::none ? notes_.erase(key) : notes_.set(key, pack(tenure), JournalNotes::Room::ordinary);
}

}  // namespace tailorfs
