#include "proxy-client/whole_file/seals.h"

#include <cerrno>

#include "proxy-client/writeback/conflict_file.h"

namespace tailorfs {
namespace {

const std::string kCopiesFolder = "copies";
const std::string kWrittenSlots = kCopiesFolder + "/written";

std::string seal_key(uint64_t copy) { return std::string(Seals::kKeyPrefix) + pack(copy); }

// An edition's slots must not be used again while a crash can bring back its seal.
template <class T>
Task<void> hold_during(Task<T> sync, [[maybe_unused]] std::shared_ptr<Edition> edition) {
  static_cast<void>(co_await sync);
}

}  // namespace

struct Seals::Record {
  struct Block {
    uint64_t offset = 0;
    bool was_written = false;
    uint64_t index = 0;
    uint32_t length = 0;
    uint64_t checksum = 0;

    static auto fields(auto& self) {
      return std::tie(self.offset, self.was_written, self.index, self.length, self.checksum);
    }
  };

  uint64_t copy = 0;
  Handle file;
  std::string path;
  Attributes known;
  Wcc::Before origin;
  std::optional<std::vector<uint64_t>> changed;  // Against `origin`.
  RequestId request;
  Credential writer;
  bool is_partial = false;
  uint64_t size = 0;
  WallTime mtime;
  std::vector<Block> blocks;

  static auto fields(auto& self) {
    return std::tie(self.copy, self.file, self.path, self.known, self.origin, self.changed, self.request, self.writer,
                    self.is_partial, self.size, self.mtime, self.blocks);
  }
};

Seals::Seals(Runtime& runtime, Disk& disk, KeyValueStore& store, const RoomMaker& make_room)
    : runtime_(runtime),
      disk_(disk),
      store_(store),
      make_room_(make_room),
      fetched_(std::make_shared<Slots>(disk, kCopiesFolder + "/fetched", make_room)),
      written_(std::make_shared<Slots>(disk, kWrittenSlots, make_room)) {}

void Seals::freeze() {
  fetched_->freeze();
  written_->freeze();
}

uint64_t Seals::count(KeyValueStore& store) { return store.scan(kKeyPrefix, "", SIZE_MAX).size(); }

Result<void> Seals::keep_unlisted_blocks(Runtime& runtime, Disk& disk, bool may_have_seals) {
  const Result<std::shared_ptr<File>> slots = disk.open_file(kWrittenSlots, Disk::Open::existing);
  if (!slots) return slots.error().code == ENOENT ? Result<void>() : slots.error();
  const std::string reason =
      "cache.mdb is damaged, so files that were synced and not yet stored may be lost; the copy holds the blocks that "
      "were last written on this machine, in no order";
  ConflictFile conflict(runtime, disk, "", reason);
  uint64_t size = 0;
  std::string block(link::kStoreBlock, 0);
  for (uint64_t at = 0;; at += block.size()) {
    const Result<size_t> got = (*slots)->read(at, block);
    if (!got) return got.error();
    if (*got == 0) break;
    const std::string_view data = link::without_final_zeros({block.data(), *got});
    if (Result<void> written = conflict.write(at, data); !written) return written;
    if (!data.empty()) size = at + data.size();
  }
  if (size == 0) return {};
  const Result<std::string> kept = conflict.finish(size);
  if (!kept) return kept.error();
  log::error("conflict: {}; see {}", reason, *kept);
  return may_have_seals ? Result<void>() : disk.remove(kWrittenSlots);
}

Task<Result<std::vector<CopyPointer>>> Seals::recover() {
  if (const Result<void> readable = store_.check_records<uint64_t, Record>(kKeyPrefix); !readable) {
    freeze();
    co_return readable.error();
  }
  std::vector<CopyPointer> copies;
  std::vector<std::pair<std::shared_ptr<Slot>, uint64_t>> sealed;  // With their checksums.
  for (const KeyValueStore::Entry& entry : store_.scan(kKeyPrefix, "", SIZE_MAX)) {
    const std::optional<Record> record = unpack<Record>(entry.value);
    if (!record) continue;
    const CopyPointer copy = copies.emplace_back(std::make_shared<Copy>());
    copy->content = {.size = record->size, .mtime = record->mtime};
    for (const Record::Block& block : record->blocks) {
      const auto slot = (block.was_written ? written_ : fetched_)->recover(block.index, block.length);
      if (!slot) {
        freeze();
        co_return slot.error();
      }
      sealed.emplace_back(*slot, block.checksum);
      copy->content.blocks.emplace(block.offset, *slot);
    }
    if (record->changed) {
      copy->base = copy->content;
      for (const uint64_t offset : *record->changed) copy->base->blocks[offset] = nullptr;
    }
    std::tie(copy->id, copy->file, copy->path, copy->known, copy->origin, copy->writer) =
        std::tie(record->copy, record->file, record->path, record->known, record->origin, record->writer);
    copy->local = {record->size, record->mtime, runtime_.wall_time(), Version{runtime_.random()}};
    copy->dirty_since = runtime_.now();
    copy->sealed =
        std::make_shared<Edition>(++copy->changes, record->request, record->writer, copy->content, record->is_partial);
    copy->closed.push_back(copy->sealed);
  }
  fetched_->sweep();
  written_->sweep();
  const auto confirm = [&] {
    for (const auto& [slot, checksum] : sealed) slot->confirm(checksum);
  };
  if (!sealed.empty()) co_await runtime_.offload(confirm);
  co_return copies;
}

Seals::Record Seals::record_of(const Copy& copy, const Edition& edition) const {
  const Content& content = edition.content;
  Record record{copy.id,         copy.file,      copy.path,          copy.known,   copy.origin,  std::nullopt,
                edition.request, edition.writer, edition.is_partial, content.size, content.mtime};
  if (copy.base) record.changed = content.changes_from(*copy.base);
  for (const auto& [offset, slot] : content.blocks) {
    record.blocks.push_back({offset, &slot->owner() == written_.get(), slot->index(),
                             static_cast<uint32_t>(slot->length()), slot->checksum()});
  }
  return record;
}

Task<Result<void>> Seals::seal(CopyPointer copy, std::shared_ptr<Edition> edition) {
  const Semaphore::Permit alone = co_await copy->sealing.acquire();
  const auto is_needed = [&] {
    return copy->is_dirty() && edition->number > (copy->sealed ? copy->sealed->number : copy->stored_changes);
  };
  if (written_->has_file() && is_needed()) {
    const uint64_t failures = written_->failed_syncs();
    for (const auto& [offset, slot] : edition->content.blocks) {
      if (const Result<void> renewed = slot->renew_after_failed_sync(); !renewed) co_return renewed;
    }
    const auto sync = [&, with_folder = !is_folder_synced_] {
      const Result<void> synced = written_->sync();
      return synced && with_folder ? disk_.sync_folder(kCopiesFolder) : synced;
    };
    if (const Result<void> synced = co_await runtime_.offload(sync); !synced) co_return synced;
    if (written_->failed_syncs() != failures) co_return Error{EIO, "cannot sync " + disk_.path_of(kWrittenSlots)};
    is_folder_synced_ = true;
  }
  if (is_needed()) {
    std::shared_ptr<Edition> earlier = std::exchange(copy->sealed, edition);
    update(*copy);
    if (earlier != nullptr) scope_.spawn(hold_during(store_.sync_at_any_cost(), std::move(earlier)));
  }
  const auto save = [this] { return store_.sync(); };
  co_return co_await making_room(make_room_, save);
}

bool Seals::is_durable(const Copy& copy, const Edition& edition) const {
  return copy.sealed.get() == &edition && store_.is_saved(seal_key(copy.id));
}

void Seals::update(const Copy& copy) {
  if (copy.sealed != nullptr) store_.put(seal_key(copy.id), pack(record_of(copy, *copy.sealed)));
}

void Seals::erase(Copy& copy) {
  if (copy.sealed == nullptr) return;
  store_.erase(seal_key(copy.id));
  // Its content is safe elsewhere, and a full disk may need its room before the store can be synced.
  scope_.spawn(hold_during(store_.sync(), std::exchange(copy.sealed, nullptr)));
}

Task<Result<std::string>> Seals::keep_as_conflict(Content content, std::string path, std::string reason) {
  const auto write = [&] { return write_conflict(content, path, reason); };
  co_return co_await making_room(make_room_, write);
}

Task<Result<std::string>> Seals::write_conflict(Content content, std::string path, std::string reason) {
  ConflictFile conflict(runtime_, disk_, path, reason);
  const auto write = [&]() -> Result<std::string> {
    for (const auto& [offset, slot] : content.blocks) {
      std::string data(slot->length(), 0);
      if (!slot->read(0, data)) {
        conflict.add_missing(ByteRange::at(offset, data.size()));
      } else if (const Result<void> written = conflict.write(offset, data); !written) {
        return written.error();
      }
    }
    return conflict.finish(content.size);
  };
  co_return co_await runtime_.offload(write);
}

}  // namespace tailorfs
