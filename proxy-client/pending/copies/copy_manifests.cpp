#include "proxy-client/pending/copies/copy_manifests.h"

#include <cerrno>

#include "common/base/pack.h"

namespace tailorfs {
namespace {

const std::string kCopiesFolder = "copies";
const std::string kWrittenSlots = kCopiesFolder + "/written";
constexpr Duration kManifestRetryGap = 1s;

std::string manifest_key(uint64_t copy) { return CopyManifest::kKeyLetter + pack(copy); }

// Beside a manifest: what the copy's store that was under way when it was written gives the file.
constexpr char kEarlierStoreLetter = 'p';
struct EarlierStore {
  uint64_t size = 0;
  WallTime mtime;

  static auto fields(auto& self) { return std::tie(self.size, self.mtime); }
};

std::string earlier_store_key(uint64_t copy) { return kEarlierStoreLetter + pack(copy); }

std::optional<Copy::SizeAndMtime> earlier_store(const Copy& copy, const CopySnapshot& snapshot) {
  if (copy.closed().empty() || copy.closed().front()->number >= snapshot.number) return copy.earlier_store();
  return Copy::SizeAndMtime(copy.closed().front()->content.size, copy.closed().front()->content.mtime);
}

}  // namespace

CopyManifests::CopyManifests(Runtime& runtime, Disk& disk, Journal& journal, const RoomMaker& make_room)
    : runtime_(runtime),
      disk_(disk),
      journal_(journal),
      make_room_(make_room),
      fetched_(std::make_shared<Slots>(disk, kCopiesFolder + "/fetched", make_room)),
      written_(std::make_shared<Slots>(disk, kWrittenSlots, make_room)) {}

void CopyManifests::keep_slots() {
  fetched_->freeze();
  written_->freeze();
}

Result<void> CopyManifests::keep_unlisted_blocks(Runtime& runtime, Disk& disk, std::string_view damaged) {
  const Result<std::shared_ptr<File>> slots = disk.open_file(kWrittenSlots, Disk::Open::existing);
  if (!slots) return slots.error().code == ENOENT ? Result<void>() : slots.error();
  const std::string reason = fmt::format(
      "{} is damaged, so files that were synced and not yet stored may be lost; the copy holds the blocks that were "
      "last written on this machine, in no order",
      damaged);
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
  return {};
}

Task<Result<std::vector<CopyPointer>>> CopyManifests::recover() {
  std::vector<CopyPointer> copies;
  std::vector<std::pair<std::shared_ptr<Slot>, uint64_t>> checksums;
  std::vector<std::string> damaged;
  for (const auto& [key, value] : journal_.notes().starting_with(CopyManifest::kKeyLetter)) {
    if (value.empty()) {
      damaged.push_back(CopyManifest::kKeyLetter + key);
      continue;
    }
    const std::optional<CopyManifest> manifest = unpack<CopyManifest>(value);
    const Result<CopyPointer> copy =
        manifest ? recover_copy(*manifest, checksums)
                 : Error{EPROTO, disk_.path_of("journal") +
                                     " holds the list of a synced file that this tailorfs cannot read; use the release "
                                     "that wrote it"};
    if (!copy) {
      keep_slots();
      co_return copy.error();
    }
    copies.push_back(*copy);
  }
  if (!damaged.empty() || journal_.lost_records()) {
    if (const Result<void> kept = keep_unlisted_blocks(runtime_, disk_, "the journal"); !kept) {
      keep_slots();
      co_return kept.error();
    }
  }
  for (const auto& [id, value] : journal_.notes().starting_with(kEarlierStoreLetter)) {
    const auto is_its = [key = kEarlierStoreLetter + id](const CopyPointer& copy) {
      return earlier_store_key(copy->id()) == key;
    };
    const auto copy = std::ranges::find_if(copies, is_its);
    const auto earlier = unpack<EarlierStore>(value);
    if (copy != copies.end() && earlier) (*copy)->set_earlier_store({earlier->size, earlier->mtime});
    if (copy == copies.end()) journal_.notes().erase(kEarlierStoreLetter + id);
  }
  for (const std::string& key : damaged) journal_.notes().erase(key);
  fetched_->sweep();
  written_->sweep();
  const auto confirm = [&] {
    for (const auto& [slot, checksum] : checksums) slot->confirm(checksum);
  };
  if (!checksums.empty()) co_await runtime_.offload(confirm);
  co_return copies;
}

Result<CopyPointer> CopyManifests::recover_copy(const CopyManifest& manifest,
                                                std::vector<std::pair<std::shared_ptr<Slot>, uint64_t>>& checksums) {
  const Content empty{.size = manifest.size, .mtime = manifest.mtime};
  const SnapshotPointer snapshot = listed_[manifest.copy] =
      std::make_shared<CopySnapshot>(CopySnapshot{1, manifest.request, manifest.writer, empty, manifest.is_partial});
  for (const CopyManifest::Block& block : manifest.blocks) {
    const auto slot = (block.was_written ? written_ : fetched_)->recover(block.index, block.length);
    if (!slot) return slot.error();
    checksums.emplace_back(*slot, block.checksum);
    snapshot->content.blocks.emplace(block.offset, *slot);
  }
  std::optional<Content> base;
  if (manifest.changed) {
    base = snapshot->content;
    for (const uint64_t offset : *manifest.changed) base->blocks[offset] = nullptr;
  }
  const auto copy = std::make_shared<Copy>(manifest.copy, manifest.file, manifest.known, std::nullopt, manifest.writer);
  copy->recover(snapshot, manifest.origin, std::move(base), manifest.path, runtime_);
  return copy;
}

SnapshotPointer CopyManifests::listed(const Copy& copy) const {
  const auto found = listed_.find(copy.id());
  return found == listed_.end() ? nullptr : found->second;
}

// Fetched blocks are needed only if a crash may leave the origin without the base: after an earlier store.
Task<Result<void>> CopyManifests::sync_slots(SnapshotPointer snapshot, bool with_fetched) {
  if (!written_->has_file()) co_return {};
  const uint64_t failures = written_->failed_syncs();
  for (const auto& [offset, slot] : snapshot->content.blocks) {
    if (const Result<void> renewed = slot->renew_after_failed_sync(); !renewed) co_return renewed;
  }
  with_fetched = with_fetched && fetched_->has_file();
  const auto sync = [&, with_folder = !is_folder_synced_ || with_fetched] {
    Result<void> synced = written_->sync();
    if (synced && with_fetched) synced = fetched_->sync();
    return synced && with_folder ? disk_.sync_folder(kCopiesFolder) : synced;
  };
  if (const Result<void> synced = co_await runtime_.offload(sync); !synced) co_return synced;
  if (written_->failed_syncs() != failures) co_return Error{EIO, "cannot sync " + disk_.path_of(kWrittenSlots)};
  is_folder_synced_ = true;
  co_return {};
}

Task<Result<void>> CopyManifests::list(CopyPointer copy, SnapshotPointer snapshot) {
  const auto alone = co_await listing_.exclusive(copy->id());
  const std::string key = manifest_key(copy->id());
  const auto is_needed = [&] {
    const SnapshotPointer earlier = listed(*copy);
    return copy->is_dirty() && snapshot->number > (earlier != nullptr ? earlier->number : copy->stored_changes());
  };
  if (is_needed()) {
    const bool follows_store = earlier_store(*copy, *snapshot).has_value();
    if (const Result<void> synced = co_await sync_slots(snapshot, follows_store); !synced) co_return synced;
  }
  if (is_needed()) {
    SnapshotPointer earlier = std::exchange(listed_[copy->id()], snapshot);
    update(*copy);
    if (earlier != nullptr) outliving_.spawn(outlive_manifest(key, std::move(earlier), /*is_stored=*/false));
  }
  const auto save = [&] { return journal_.save_note(key); };
  co_return co_await making_room(make_room_, save);
}

// Holds `old` until a crash cannot bring back its manifest. A snapshot that is safe elsewhere waits for one try only,
// since a full disk may need its room before the journal can be synced.
Task<void> CopyManifests::outlive_manifest(std::string key, [[maybe_unused]] SnapshotPointer old, bool is_stored) {
  while (true) {
    const Result<void> saved = co_await journal_.notes().save(key);
    if (saved || is_stored) co_return;
    co_await runtime_.sleep(kManifestRetryGap);
  }
}

bool CopyManifests::is_durable(const Copy& copy, const SnapshotPointer& snapshot) const {
  return listed(copy) == snapshot && journal_.notes().is_saved(manifest_key(copy.id()));
}

void CopyManifests::update(const Copy& copy) {
  const SnapshotPointer snapshot = listed(copy);
  if (snapshot == nullptr) return;
  const Content& content = snapshot->content;
  CopyManifest manifest{copy.id(),    copy.file(),       copy.path(),      copy.known(),         copy.origin(),
                        std::nullopt, snapshot->request, snapshot->writer, snapshot->is_partial, content.size,
                        content.mtime};
  if (copy.base()) manifest.changed = content.changes_from(*copy.base());
  for (const auto& [offset, slot] : content.blocks) {
    manifest.blocks.push_back({offset, &slot->owner() == written_.get(), slot->index(),
                               static_cast<uint32_t>(slot->length()), slot->checksum()});
  }
  if (const auto earlier = earlier_store(copy, *snapshot)) {
    journal_.notes().set(earlier_store_key(copy.id()), pack(EarlierStore{earlier->first, earlier->second}),
                         JournalNotes::Room::ordinary);
  }
  journal_.notes().set(manifest_key(copy.id()), pack(manifest), JournalNotes::Room::ordinary);
}

void CopyManifests::erase(const Copy& copy) {
  const auto entry = listed_.extract(copy.id());
  if (!entry) return;
  journal_.notes().erase(manifest_key(copy.id()));
  journal_.notes().erase(earlier_store_key(copy.id()));
  outliving_.spawn(outlive_manifest(manifest_key(copy.id()), entry.mapped(), /*is_stored=*/true));
}

}  // namespace tailorfs
