#include "proxy-client/locks/guarded_data.h"

namespace tailorfs {
namespace {

constexpr std::string_view kSharedMemory = "-shm";
constexpr std::array<std::string_view, 3> kEndings{"", "-journal", "-wal"};
constexpr Duration kPauseAfterRefusal = 1s;
constexpr Duration kLookAtModel = 1s;

bool is_among(std::span<const Handle> files, const Handle& file) { return std::ranges::count(files, file) > 0; }

}  // namespace

GuardedData::GuardedData(Parts parts) : parts_(parts) {
  parts_.link.set_fence(std::bind_front(&GuardedData::refuses, this));
}

link::EntryRef GuardedData::place_of(const Handle& file) {
  const Node* node = parts_.metadata.find(file);
  return node == nullptr ? link::EntryRef() : link::EntryRef{node->parent, node->name};
}

std::string GuardedData::path_of(const Handle& file) {
  const std::string path = parts_.metadata.path_of(file);
  return path.empty() ? "?" : "/" + path;
}

LockSharing GuardedData::sharing_of(const link::EntryRef& place) const {
  if (place.name.ends_with(kSharedMemory)) return LockSharing::one_client;
  return parts_.copies.table().are_wanted() ? LockSharing::one_writer : LockSharing::usual;
}

bool GuardedData::is_unborn(const Handle& file) {
  return parts_.names.has(file) && !parts_.names.all_of(file, [&](const NameLog::Entry& entry) {
    return entry.change.kind != link::NameChange::Kind::create || entry.change.file != file ||
           !entry.delivery.is_untouched();
  });
}

// Only those that are open or have unsent work. The locked file comes last, after the logs that could repair it.
std::vector<Handle> GuardedData::guarded_by(const Handle& file, const link::EntryRef& place) {
  std::string_view stem = place.name;
  if (stem.ends_with(kSharedMemory)) stem.remove_suffix(kSharedMemory.size());
  std::vector<Handle> files;
  const auto offer = [&](const Handle& other, std::string_view path) {
    const std::string_view name = path.substr(path.rfind('/') + 1);
    if (stem.empty() || !name.starts_with(stem) || std::ranges::count(kEndings, name.substr(stem.size())) == 0) return;
    const Handle folder = place_of(other).directory;
    if ((folder.empty() || folder == place.directory) && other != file && !is_among(files, other))
      files.push_back(other);
  };
  for (const auto& [other, dirty] : parts_.dirty.all()) offer(other, dirty->latest().path);
  for (const auto& [id, copy] : parts_.copies.table().dirty()) offer(copy->file(), copy->path());
  for (const FrontData* front : fronts_) {
    for (const Handle& other : front->open_files()) offer(other, place_of(other).name);
  }
  files.push_back(file);
  return files;
}

std::vector<CopyPointer> GuardedData::dirty_copies(std::span<const Handle> files) {
  std::vector<CopyPointer> copies;
  for (const auto& [id, copy] : parts_.copies.table().dirty()) {
    if (is_among(files, copy->file())) copies.push_back(copy);
  }
  return copies;
}

Task<void> GuardedData::publish(Handle file, link::EntryRef place) {
  const std::vector<Handle> guarded = guarded_by(file, place);
  const std::vector<FrontData*> fronts = fronts_;
  for (FrontData* front : fronts) co_await front->hand_down(guarded);
  while (true) {
    if (const bool is_done = co_await flush(guarded, place.directory); is_done) break;
    co_await parts_.runtime.sleep(kPauseAfterRefusal);
  }
  std::erase_if(given_up_, [](const CopyPointer& copy) { return !copy->is_dirty(); });
}

// Only the guarded files have to succeed.
Task<bool> GuardedData::flush(std::vector<Handle> guarded, Handle folder) {
  std::map<Handle, uint64_t> data;
  for (const auto& [file, dirty] : parts_.dirty.all()) {
    if (!dirty->is_exclusive() || is_among(guarded, file)) data[file] = dirty->last_sequence();
  }
  bool has_failed = false;
  bool is_of_no_concern = false;
  Subtasks flushes;
  for (const auto& [file, sequence] : data)
    flushes.spawn(flush_data(file, sequence, is_among(guarded, file) ? &has_failed : &is_of_no_concern));
  for (const auto& [id, copy] : std::map(parts_.copies.table().dirty()))
    flushes.spawn(parts_.copies.flusher().settle(copy));
  // A database commits by removing the journal beside it.
  flushes.spawn(parts_.names.catch_up(folder));
  co_await flushes.join();
  const auto is_unstored = [](const CopyPointer& copy) { return !copy->closed().empty(); };
  co_return !has_failed && std::ranges::none_of(dirty_copies(guarded), is_unstored);
}

Task<void> GuardedData::flush_data(Handle file, uint64_t sequence, bool* has_failed) {
  const Status status = co_await parts_.flusher.flush_up_to(file, sequence);
  if (status == Status::ok) co_await parts_.journal.settle(file);
  *has_failed = *has_failed || status != Status::ok;
}

Task<Status> GuardedData::refresh(Handle file, link::EntryRef place) {
  const std::vector<Handle> guarded = guarded_by(file, place);
  // A new connection may bring another model, which never polls.
  for (const Instant now = parts_.runtime.now(); !parts_.cache.model().catch_up_to(now);)
    co_await parts_.runtime.wait_for(parts_.link.polled, kLookAtModel);
  if (parts_.cache.model().asks_on_open()) {
    for (const Handle& each : guarded) parts_.metadata.distrust(each);
  }
  const std::vector<FrontData*> fronts = fronts_;
  for (FrontData* front : fronts) {
    if (const Status status = co_await front->refresh(guarded); status != Status::ok) co_return status;
  }
  co_return Status::ok;
}

bool GuardedData::has_old_copies(const Handle& file) const {
  return parts_.copies.table().are_wanted() &&
         std::ranges::any_of(fronts_, [&](const FrontData* front) { return front->has_old_copies(file); });
}

bool GuardedData::has_unsent(const Handle& file, const link::EntryRef& place) {
  const auto is_dirty = [this](const Handle& each) { return parts_.dirty.find(each) != nullptr; };
  const std::vector<Handle> guarded = guarded_by(file, place);
  return has_unchecked(file, place) || std::ranges::any_of(guarded, is_dirty) || !dirty_copies(guarded).empty();
}

bool GuardedData::has_unchecked(const Handle& file, const link::EntryRef& place) {
  const std::vector<Handle> guarded = guarded_by(file, place);
  // A store that nobody waits for names its base.
  const auto may_win = [](const CopyPointer& copy) { return copy->has_unclosed_changes() || copy->has_closers(); };
  return std::ranges::any_of(dirty_copies(guarded), may_win) ||
         std::ranges::any_of(guarded, [this](const Handle& each) {
           const DirtyFiles::Pointer dirty = parts_.dirty.find(each);
           return (dirty != nullptr && !dirty->is_exclusive()) ||
                  std::ranges::any_of(fronts_, [&](const FrontData* front) { return front->has_queued_writes(each); });
         });
}

void GuardedData::give_up(const Handle& file, const link::EntryRef& place) {
  const std::string reason = "it was changed under a lock that this client has lost with its lease";
  const std::vector<Handle> guarded = guarded_by(file, place);
  for (const Handle& each : guarded) {
    parts_.errors.note_conflict(each, /*is_of_last_run=*/false);
    if (const DirtyFiles::Pointer dirty = parts_.dirty.find(each)) dirty->delivery().reject(Status::overtaken, reason);
  }
  for (const CopyPointer& copy : dirty_copies(guarded)) {
    if (copy->delivery().reject(Status::overtaken, reason)) given_up_.push_back(copy);
  }
  for (FrontData* front : fronts_) front->note_lost_locks(file);
}

bool GuardedData::refuses(const Handle& file, const Caller& caller) {
  if (caller.errors_seen) return parts_.errors.refuses(file, parts_.errors.writer(caller));
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  const auto is_unsaved = [&](const CopyPointer& copy) { return copy->file() == file && copy->is_dirty(); };
  return (dirty != nullptr && dirty->delivery().has_lost()) || std::ranges::any_of(given_up_, is_unsaved);
}

}  // namespace tailorfs
