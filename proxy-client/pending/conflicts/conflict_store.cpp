#include "proxy-client/pending/conflicts/conflict_store.h"

namespace tailorfs {

Task<Result<void>> ConflictStore::save(Delivery* work, std::string path, std::string reason, Filler fill) {
  check(work->save(), "only work that has lost is saved, and once at a time");
  Status failure = Status::interrupted;
  const auto note_failure = [&](Delivery* unsaved) { unsaved->cannot_save(failure, runtime_.now()); };
  const std::unique_ptr<Delivery, decltype(note_failure)> unless_saved(work, note_failure);

  const Result<void> kept = co_await keep(path, std::move(reason), std::move(fill));
  if (kept) {
    work->saved();
    co_return kept;
  }
  failure = from_errno(kept.error().code);
  const Error trouble{kept.error().code, fmt::format("cannot keep the conflicting {}: {}", path, kept.error().message)};
  scheduler_.report_trouble(trouble.message);
  co_return trouble;
}

Task<Result<void>> ConflictStore::keep(std::string path, std::string reason, Filler fill) {
  const auto attempt = [&] { return write(path, reason, &fill); };
  co_return co_await making_room(make_room_, attempt);
}

Task<Result<void>> ConflictStore::write(std::string path, std::string reason, const Filler* fill) {
  ConflictFile file(runtime_, disk_, path, reason);
  const Result<uint64_t> size = co_await (*fill)(&file);
  if (!size) co_return size.error();
  const auto finish = [&] { return file.finish(*size); };
  const Result<std::string> copy = co_await runtime_.offload(finish);
  if (!copy) co_return copy.error();
  log::error("conflict: {}{}{}; this client's version is kept as {}", path, path.empty() ? "" : ": ", reason, *copy);
  co_return {};
}

ConflictStore::Filler ConflictStore::filler_of(std::string text) {
  return std::bind_front(&ConflictStore::write_text, this, std::move(text));
}

Task<Result<uint64_t>> ConflictStore::write_text(std::string text, ConflictFile* file) {
  const auto write_it = [&] { return file->write(0, text); };
  const Result<void> written = co_await runtime_.offload(write_it);
  if (!written) co_return written.error();
  co_return text.size();
}

Result<uint64_t> ConflictStore::count() const {
  const Result<std::vector<std::string>> names = disk_.list(std::string(ConflictFile::kFolder));
  const auto is_note = [](const std::string& name) { return name.ends_with(ConflictFile::kNoteSuffix); };
  if (!names) return names.error();
  return static_cast<uint64_t>(std::ranges::count_if(*names, is_note));
}

}  // namespace tailorfs
