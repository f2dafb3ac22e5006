#include "proxy-client/pending/data/data_flusher.h"

#include "proxy-client/pending/data/dirty_copy.h"

namespace tailorfs {
namespace {

constexpr double kMostPieces = 200'000;
constexpr double kLeastHighMark = 1 * MiB;
constexpr double kAssumedRate = 12.5e6;  // Bytes a second, until the link has been measured.

}  // namespace

DataFlusher::DataFlusher(Parts parts) : parts_(parts) {
  parts_.dirty.set_observer(std::bind_front(&DataFlusher::enlist, this));
}

double DataFlusher::load() const {
  // Flushing starts at half of `flush_after`, so the link must be able to carry everything in the other half.
  const double carried = parts_.window.rate().value_or(kAssumedRate) * to_seconds(parts_.scheduler.flush_after()) / 2;
  const DirtyFiles& dirty = parts_.dirty;
  return std::max({static_cast<double>(dirty.bytes()) / std::max(carried, kLeastHighMark),
                   static_cast<double>(dirty.pieces()) / kMostPieces,
                   static_cast<double>(dirty.all().size()) / link::kMaxDirtyFiles});
}

void DataFlusher::enlist(const DirtyFiles::Pointer& file) {
  const Replayer::Parts parts{parts_.runtime, parts_.remote, parts_.window, parts_.journal, parts_.dirty, unhurried_};
  const std::shared_ptr<Replayer> replayer(new Replayer(parts, file), [this](Replayer* unused) {
    replayers_.erase(unused->file().get());
    delete unused;
  });
  replayers_[file.get()] = replayer;
  lane_.add(file->delivery(), std::bind_front(&DataFlusher::attempt, this, replayer));
}

Task<void> DataFlusher::attempt(std::shared_ptr<Replayer> replayer) {
  const DirtyFiles::Pointer file = replayer->file();
  Delivery& delivery = file->delivery();
  if (delivery.send()) co_await send(replayer.get());
  if (delivery.stage() == Delivery::Stage::lost) co_await set_aside(file);
  if (!delivery.is_unsent()) parts_.dirty.remove(file);
  parts_.dirty.changed.notify_all();
}

Task<void> DataFlusher::send(Replayer* replayer) {
  DirtyFile& file = *replayer->file();
  NameOrder& names = parts_.names;
  const Handle handle = file.handle();
  // A file that is about to go needs its content only if that is refused.
  const bool may_be_moot = names.takes_away(handle) && !names.needs_content_of(handle);
  co_await names.catch_up_to(handle, may_be_moot ? UINT64_MAX : file.first_sequence());
  Status status = Status::io;
  if (!file.is_damaged()) status = co_await replayer->round();
  // A removal may be waiting for a rename that needs this file, and cannot have taken the file before that rename.
  while (status == Status::stale && removals_ > 0 && !names.needs_content_of(handle) && file.delivery().is_unsent())
    co_await parts_.dirty.changed.wait();

  // If the file has been discarded meanwhile, none of these changes anything.
  Delivery& delivery = file.delivery();
  if (file.is_clean()) {
    delivery.deliver();
  } else if (status == Status::ok) {
    delivery.advance();
  } else if (status == Status::stale && file.is_being_removed()) {
    parts_.dirty.discard(handle);
  } else if (file.is_damaged()) {
    delivery.reject(Status::io, file.reason());
  } else if (delivery.refuse(WorkKind::data, status, parts_.runtime.now()) && !delivery.has_lost()) {
    parts_.scheduler.report_trouble(
        fmt::format("cannot flush {}: {}; the changes are kept, and tried again", path_of(file), describe(status)));
  }
}

// The order matters after a crash: the changes leave the journal only once all that stands in for them is durable.
Task<void> DataFlusher::set_aside(DirtyFiles::Pointer file) {
  const ConflictStore::Filler fill = std::bind_front(copy_dirty_file, &parts_.runtime, &parts_.blocks, file.get());
  const Result<void> saved = co_await parts_.conflicts.save(&file->delivery(), path_of(*file), file->reason(), fill);
  if (!saved) co_return;
  parts_.errors.files().note_conflict(file->handle(), file->is_recovered());
  co_await parts_.errors.save_fence(file->handle());
  co_await parts_.names.give_up_renames(file->handle());
  // Its records are the only evidence against the names that rest on it.
  if (file->is_damaged()) co_await parts_.names.outwait_lost();
  parts_.metadata.distrust(file->handle());
  co_await parts_.dirty.retire(file, file->last_sequence());
}

std::string DataFlusher::path_of(const DirtyFile& file) const {
  const std::string path = parts_.metadata.path_of(file.handle());
  // The cache may have lost the upper folders.
  return path.empty() || file.latest().path.ends_with("/" + path) ? file.latest().path : path;
}

void DataFlusher::hurry(const Handle& file) {
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(file)) dirty->delivery().hurry();
}

void DataFlusher::hurry_all() {
  for (const auto& [handle, file] : parts_.dirty.all()) file->delivery().hurry();
}

Task<Status> DataFlusher::wait_until_flushed(DirtyFiles::Pointer file, uint64_t sequence) {
  Delivery& delivery = file->delivery();
  delivery.hurry();
  delivery.retry_now();
  for (const uint64_t failures = delivery.failures(); parts_.dirty.contains(file) && file->retired_to() < sequence;) {
    if (delivery.failures() != failures) co_return delivery.failure() == Status::ok ? Status::io : delivery.failure();
    co_await parts_.dirty.changed.wait();
  }
  co_return Status::ok;
}

Task<Status> DataFlusher::flush_up_to(Handle file, uint64_t sequence) {
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  if (dirty == nullptr) co_return Status::ok;
  const Delivery::Waiter waiting(dirty->delivery());
  co_return co_await wait_until_flushed(dirty, sequence);
}

Task<Status> DataFlusher::make_clean_for_good(Handle file) {
  const Status status = co_await make_clean(file);
  if (status == Status::ok) co_await parts_.journal.settle(file);
  co_return status;
}

Task<Status> DataFlusher::make_range_clean(Handle file, ByteRange range) {
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  if (dirty != nullptr && !dirty->has_append() && dirty->extents().bytes() > 2 * kMaxTransfer &&
      range.size() <= kMaxTransfer) {
    const std::shared_ptr<Replayer> replayer(replayers_.at(dirty.get()));
    const bool sent = co_await replayer->send_range(range);
    if (sent && parts_.dirty.contains(dirty) && !dirty->is_clean()) co_return Status::ok;
  }
  co_return co_await make_clean(file);
}

Task<void> DataFlusher::wait_for_verdict(DirtyFiles::Pointer file) {
  Delivery& delivery = file->delivery();
  // It has lost, and its conflict has found no room.
  if (delivery.has_lost() && delivery.retry_at() > parts_.runtime.now()) co_return;
  const Delivery::Waiter waiting(delivery);
  delivery.hurry();
  if (file->awaits_append()) {
    std::ignore = co_await wait_until_flushed(file, file->last_sequence());
    co_return;
  }
  const uint64_t events = file->answers() + delivery.failures();
  while (parts_.dirty.contains(file) && file->answers() + delivery.failures() == events)
    co_await parts_.dirty.changed.wait();
}

Task<Result<void>> DataFlusher::flush_all(Result<void> names) {
  std::vector<std::tuple<DirtyFiles::Pointer, uint64_t, uint64_t>> wanted;
  for (const auto& [handle, file] : parts_.dirty.all()) {
    if (names || !parts_.names.has(handle))
      wanted.emplace_back(file, file->last_sequence(), file->delivery().failures());
  }
  hurry_all();
  Result<void> outcome = std::move(names);
  for (const auto& [file, sequence, failures] : wanted) {
    // Another try would cost a round trip for each file.
    if (!outcome && file->delivery().failures() != failures) continue;
    const Status status = co_await wait_until_flushed(file, sequence);
    if (status == Status::ok || !outcome) continue;
    outcome = Error{to_errno(status), fmt::format("cannot {} {}: {}; the changes are kept in the cache folder",
                                                  file->delivery().has_lost() ? "keep the conflicting" : "flush",
                                                  path_of(*file), describe(status))};
  }
  co_return outcome;
}

std::shared_ptr<void> DataFlusher::expect_removal() {
  ++removals_;
  return {nullptr, [this](void* /*nothing*/) {
            if (--removals_ == 0) parts_.dirty.changed.notify_all();
          }};
}

void DataFlusher::report(ClientStatus& status) const {
  status.dirty_files += parts_.dirty.all().size();
  status.dirty_bytes += std::max<uint64_t>(parts_.dirty.bytes(), parts_.dirty.all().size());
  for (const auto& [handle, file] : parts_.dirty.all())
    status.dirty_age = std::max(status.dirty_age, parts_.runtime.now() - file->delivery().since());
}

}  // namespace tailorfs
