#include "proxy-client/pending/journal/saved_errors.h"

#include "common/base/log.h"

namespace tailorfs {
namespace {

constexpr char kFenceLetter = 'f';
constexpr const char* kUnreportedKey = "e";

}  // namespace

std::string SavedErrors::fence_key(const Handle& file) { return kFenceLetter + std::string(file.view()); }

SavedErrors::SavedErrors(Runtime& runtime, JournalNotes& notes) : notes_(notes), errors_(runtime) {
  for (const auto& [file, nothing] : notes.starting_with(kFenceLetter))
    errors_.note_conflict(Handle::copy_of(file), /*is_of_last_run=*/true);
  for (const auto& [nothing, message] : notes.starting_with(*kUnreportedKey))
    errors_.recover_unreported(message.empty() ? "a write failed" : message);
  errors_.set_keeper(this);
}

// An erasure is not synced: a fence that comes back costs one needless error.
void SavedErrors::keep_fence(const Handle& file, bool stands) {
  stands ? notes_.set(fence_key(file), "", JournalNotes::Room::reserve) : notes_.erase(fence_key(file));
}

void SavedErrors::keep_unreported(const std::optional<std::string>& message) {
  message ? notes_.set(kUnreportedKey, *message, JournalNotes::Room::reserve) : notes_.erase(kUnreportedKey);
}

Task<void> SavedErrors::save_fence(Handle file) {
  const Result<void> saved = co_await notes_.save(fence_key(file));
  if (!saved) log::warning("{}; the fence of a conflict is saved once the disk works", saved.error().message);
}

}  // namespace tailorfs
