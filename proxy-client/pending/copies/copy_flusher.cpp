#include "proxy-client/pending/copies/copy_flusher.h"

#include <cerrno>

#include "common/base/fault_point.h"
#include "rpc/fs/random_request.h"

namespace tailorfs {
namespace {

constexpr Duration kLookForRepeats = 100ms;

}  // namespace

void CopyFlusher::enlist(const CopyPointer& copy) {
  parts_.table.note_stage(copy);
  lane_.add(copy->delivery(), std::bind_front(&CopyFlusher::settle, this, copy));
}

// One content has one request, however often it is synced and closed.
SnapshotPointer CopyFlusher::snapshot_of(const Copy& copy) {
  if (!copy.closed().empty() && copy.closed().back()->number == copy.changes()) return copy.closed().back();
  if (SnapshotPointer listed = parts_.manifests.listed(copy); listed && listed->number == copy.changes()) return listed;
  return std::make_shared<CopySnapshot>(CopySnapshot{copy.changes(), random_request(parts_.runtime), copy.writer(),
                                                     copy.content(), parts_.unstable.are_missing(copy.file())});
}

SnapshotPointer CopyFlusher::close(Copy& copy) {
  SnapshotPointer snapshot = snapshot_of(copy);
  snapshot->is_partial = false;
  if (parts_.table.current(copy.file()).get() == &copy) snapshot->last_write = parts_.unstable.mark();
  copy.close(snapshot);
  return snapshot;
}

Task<Status> CopyFlusher::sync(CopyPointer copy) {
  if (!copy->is_dirty()) co_return copy->outcome();
  const Result<void> listed = co_await parts_.manifests.list(copy, snapshot_of(*copy));
  co_return listed ? copy->outcome() : from_errno(listed.error().code);
}

Task<Status> CopyFlusher::store(CopyPointer copy) {
  if (!copy->is_dirty()) co_return copy->outcome();
  const Copy::Closer waiting(*copy);
  const SnapshotPointer snapshot = close(*copy);
  parts_.unstable.stop_waiting(copy->file());
  // Without a manifest the store is as good, but for a crash before it is acknowledged.
  std::ignore = co_await parts_.manifests.list(copy, snapshot);
  fault_point("store-sealed");
  co_return co_await send_closed(copy, snapshot->number);
}

Task<void> CopyFlusher::settle(CopyPointer copy) {
  if (copy == nullptr || !copy->is_orphan()) co_return;
  const SnapshotPointer snapshot = copy->closed().back();
  std::ignore = co_await parts_.manifests.list(copy, snapshot);
  co_await send_closed(copy, snapshot->number);
}

// Until the snapshot with this number, or a later one, is stored.
Task<Status> CopyFlusher::send_closed(CopyPointer copy, uint64_t number) {
  const auto alone = co_await storing_.exclusive(copy->id());
  const Delivery& delivery = copy->delivery();
  while (!copy->closed().empty() && (copy->closed().front()->number <= number || copy->stored_changes() < number)) {
    if (!delivery.has_lost()) co_await send_first(copy);
    if (delivery.stage() != Delivery::Stage::lost) continue;
    const Status refusal = copy->refusal();
    co_await set_aside(copy);
    co_return refusal;
  }
  co_return copy->outcome();
}

Task<void> CopyFlusher::send_first(CopyPointer copy) {
  const SnapshotPointer snapshot = copy->closed().front();
  Delivery& delivery = copy->delivery();
  const auto end_try = [](Delivery* cancelled) { cancelled->give_up_try(); };
  const std::unique_ptr<Delivery, decltype(end_try)> trying(&delivery, end_try);
  check(delivery.send(), "one store of a copy runs at a time");
  auto reply = failure<SetattrReply>(Status::interrupted);
  if (!snapshot->is_partial) reply = co_await parts_.transfers.store(copy.get(), snapshot.get());
  fault_point("store-answered");
  if (!copy->is_dirty()) co_return;
  if (reply.ok()) co_return note_stored(copy, reply.wcc);
  const bool meets_itself =
      reply.status == Status::overtaken && reply.wcc.after && copy->rebase_on_earlier_store(*reply.wcc.after);
  if (!meets_itself) delivery.refuse(WorkKind::copy, reply.status, parts_.runtime.now());
  copy->note_refused(reply.wcc, random_request(parts_.runtime));
  if (delivery.has_lost()) co_return;
  // After a crash, only its request tells the next try from another writer's store.
  parts_.manifests.update(*copy);
  std::ignore = co_await parts_.manifests.list(copy, snapshot);
}

void CopyFlusher::note_stored(const CopyPointer& copy, const Wcc& change) {
  const SnapshotPointer stored = copy->closed().front();
  const bool is_exact = copy->note_stored(change);
  const SnapshotPointer listed = parts_.manifests.listed(*copy);
  if (listed != nullptr && listed->number <= stored->number) parts_.manifests.erase(*copy);
  parts_.manifests.update(*copy);
  parts_.unstable.settle(copy->file(), stored->last_write);
  parts_.errors.note_unstored(copy->file(), false);
  if (copy->is_dirty()) return;

  CopyTable& table = parts_.table;
  table.note_stage(copy);
  const CopyPointer rival = table.current(copy->file());
  const auto is_lost = [](const auto& block) { return block.second->is_lost(); };
  if (!is_exact || std::ranges::any_of(stored->content.blocks, is_lost) || table.is_superseded(*copy)) {
    table.end_being_current(*copy);
  } else if (rival != copy && (rival == nullptr || !rival->is_dirty())) {
    // A copy that has once stopped being current never is again, so that a kernel can keep its pages apart.
    const CopyPointer twin = table.make(copy->file(), copy->known(), stored->content, copy->writer());
    twin->usage.is_in_block_cache = false;
    table.set_current(twin);
    table.note_use(*twin);
  }
  table.note_use(*copy);
}

Task<void> CopyFlusher::set_aside(CopyPointer copy) {
  if (std::string path = parts_.metadata.path_of(copy->file()); !path.empty()) copy->set_path(std::move(path));
  Delivery& delivery = copy->delivery();
  const ConflictStore::Filler fill = std::bind_front(&CopyFlusher::copy_content, this, copy->content());
  const Result<void> saved = co_await parts_.conflicts.save(&delivery, copy->path(), delivery.reason(), fill);
  if (!saved) co_return parts_.manifests.update(*copy);
  // Its writer may not look at what the close says, and go on to rename the file over another.
  if (copy->usage.opens > 0 || copy->has_closers()) parts_.errors.note_unstored(copy->file(), true);
  forget(copy);
}

Task<Result<uint64_t>> CopyFlusher::copy_content(Content content, ConflictFile* conflict) {
  const auto write = [&]() -> Result<uint64_t> {
    for (const auto& [offset, slot] : content.blocks) {
      std::string data(slot->length(), 0);
      if (!slot->read(0, data)) {
        conflict->add_missing(ByteRange::at(offset, data.size()));
      } else if (const Result<void> written = conflict->write(offset, data); !written) {
        return written.error();
      }
    }
    return content.size;
  };
  co_return co_await parts_.runtime.offload(write);
}

void CopyFlusher::discard(const Handle& file) {
  std::vector<CopyPointer> copies;
  for (const auto& [id, copy] : parts_.table.dirty()) {
    if (copy->file() == file) copies.push_back(copy);
  }
  if (const CopyPointer copy = parts_.table.current(file); copy && copy->usage.opens == 0) copies.push_back(copy);
  for (const CopyPointer& copy : copies) {
    if (copy->delivery().discard()) forget(copy);
  }
}

// For a copy that is fenced or dropped.
void CopyFlusher::forget(const CopyPointer& copy) {
  const bool is_gone = copy->refusal() == Status::stale;
  if (!is_gone && copy->usage.opens == 0) verifier_ = Verifier{parts_.runtime.random()};
  copy->forget_closed();
  parts_.manifests.erase(*copy);
  parts_.table.note_stage(copy);
  if (is_gone) parts_.unstable.forget(copy->file());
  if (parts_.table.end_being_current(*copy)) parts_.unstable.note_loss(copy->file());
}

Task<Result<void>> CopyFlusher::flush_all() {
  const std::map<uint64_t, CopyPointer> copies = parts_.table.dirty();
  Result<void> outcome;
  for (const auto& [id, copy] : copies) {
    while (copy->has_unstable_writes() && parts_.unstable.are_missing(copy->file()))
      co_await parts_.runtime.sleep(kLookForRepeats);
    if (copy->has_unstable_writes()) close(*copy);
    const uint64_t changes = copy->changes();
    if (!copy->closed().empty()) co_await send_closed(copy, copy->closed().back()->number);
    if (!copy->is_dirty() || copy->stored_changes() >= changes) continue;
    outcome = copy->closed().empty()
                  ? Error{EBUSY, fmt::format("{} is open for writing, and is stored when it is closed", copy->path())}
                  : Error{EIO, fmt::format("cannot store {} ({}), or keep it as a conflict: {}", copy->path(),
                                           copy->delivery().reason(), describe(copy->unsaved()))};
  }
  co_return outcome;
}

Task<void> CopyFlusher::save() {
  const std::map<uint64_t, CopyPointer> copies = parts_.table.dirty();
  for (const auto& [id, copy] : copies) co_await list_unfinished(copy);
}

// A twin is listed, so that what the copy has synced or closed is still stored. An NFS client repeats its own writes.
Task<void> CopyFlusher::list_unfinished(CopyPointer copy) {
  if (!copy->has_unclosed_changes() || copy->has_unstable_writes()) co_return;
  const SnapshotPointer snapshot = snapshot_of(*copy);
  if (snapshot == parts_.manifests.listed(*copy)) co_return;
  snapshot->is_partial = true;
  const CopyPointer twin = parts_.table.make(copy->file(), copy->known(), std::nullopt, copy->writer());
  twin->recover(snapshot, twin->origin(), std::nullopt, copy->path(), parts_.runtime);
  if (const Result<void> listed = co_await parts_.manifests.list(twin, snapshot); !listed)
    log::error("what was written to {} since its last sync is lost: {}", copy->path(), listed.error().message);
}

void CopyFlusher::report(ClientStatus& status) const {
  for (const auto& [id, copy] : parts_.table.dirty()) {
    ++status.dirty_files;
    const Content& content = copy->content();
    uint64_t changed = 0;
    for (const uint64_t offset : content.changes_from(copy->base() ? *copy->base() : Content()))
      changed += std::min(link::kStoreBlock, content.size - offset);
    status.dirty_bytes += std::max<uint64_t>(changed, 1);
    status.dirty_age = std::max(status.dirty_age, parts_.runtime.now() - copy->delivery().since());
  }
}

}  // namespace tailorfs
