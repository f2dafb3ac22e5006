#include "proxy-client/pending/copies/copy_table.h"

namespace tailorfs {
namespace {

constexpr size_t kMostIdleCopies = 4096;
// An NFS reader that has not had the whole file counts as having it open for this long after each READ.
constexpr Duration kReaderPatience = 30s;

}  // namespace

CopyPointer CopyTable::make(const Handle& file, const Attributes& known, std::optional<Content> content,
                            const Credential& fetcher) {
  return std::make_shared<Copy>(parts_.runtime.random(), file, known, std::move(content), fetcher);
}

CopyPointer CopyTable::current(const Handle& file) {
  const auto found = current_.find(file);
  if (found == current_.end()) return nullptr;
  if (found->second->is_dirty() || are_wanted()) return found->second;
  current_.erase(found);
  return nullptr;
}

bool CopyTable::end_being_current(const Copy& copy) {
  const auto found = current_.find(copy.file());
  if (found == current_.end() || found->second.get() != &copy) return false;
  current_.erase(found);
  return true;
}

void CopyTable::overlay(const Handle& file, Attributes& attributes) {
  const CopyPointer copy = current(file);
  if (copy == nullptr) return;
  if (copy->learn(attributes)) {
    attributes = copy->attributes();
  } else {
    current_.erase(file);
  }
}

bool CopyTable::is_superseded(const Copy& copy) {
  const Node* node = parts_.metadata.find(copy.file());
  return node != nullptr && node->attributes.seen > copy.known().seen &&
         node->attributes.version != copy.known().version;
}

void CopyTable::note_stage(const CopyPointer& copy) {
  if (copy->is_dirty()) {
    dirty_.try_emplace(copy->id(), copy);
  } else {
    dirty_.erase(copy->id());
  }
}

bool CopyTable::has_unsaved() const {
  return std::ranges::any_of(dirty_, [](const auto& entry) { return entry.second->unsaved() != Status::ok; });
}

void CopyTable::note_use(Copy& copy) {
  copy.usage.last = parts_.runtime.now();
  if (std::exchange(last_use_, copy.usage.last) + kReaderPatience < copy.usage.last) used_.notify_all();
}

Task<void> CopyTable::wait_for_use() {
  constexpr Duration kLastLooks = 2s;  // So that a reader's copy is seen idle before the wait begins.
  while (dirty_.empty() && last_use_ + kReaderPatience + kLastLooks < parts_.runtime.now()) co_await used_.wait();
}

Task<void> CopyTable::hand_over_stored() {
  std::vector<CopyPointer> stored;
  for (const auto& [file, copy] : current_) {
    if (!copy->usage.is_in_block_cache && copy->is_unchanged() && copy->usage.opens == 0) stored.push_back(copy);
  }
  for (const CopyPointer& copy : stored) co_await hand_to_block_cache(copy);
}

Task<void> CopyTable::hand_to_block_cache(CopyPointer copy) {
  copy->usage.is_in_block_cache = true;
  const Version version = copy->known().version;
  const Content content = copy->content();
  if (content.size > parts_.blocks.capacity() || content.is_mostly_holes(content.size)) co_return;
  for (uint64_t at = 0; at < content.size; at += kBlockSize) {
    const Result<Bytes> block = co_await content.read(parts_.runtime, ByteRange::at(at, kBlockSize));
    if (!block || !copy->is_unchanged() || copy->known().version != version || is_superseded(*copy)) co_return;
    if (!parts_.blocks.store(copy->file(), version, at / kBlockSize, block->view())) co_return;
    co_await parts_.runtime.sleep(0s);
  }
}

// The least recently used come first.
std::vector<Handle> CopyTable::idle_files() const {
  std::vector<Handle> idle;
  for (const auto& [file, copy] : current_) {
    const Copy::Usage& usage = copy->usage;
    const bool is_being_read = usage.has_nfs_reader && usage.bytes_served < copy->content().size &&
                               parts_.runtime.now() < usage.last + kReaderPatience;
    if (!copy->is_dirty() && copy.use_count() == 1 && !is_being_read) idle.push_back(file);
  }
  std::ranges::stable_sort(idle, {}, [this](const Handle& file) { return current_.at(file)->usage.last; });
  return idle;
}

void CopyTable::trim() {
  const auto is_within = [this](double share) {
    return static_cast<double>(bytes_()) <= share * static_cast<double>(idle_bytes_) &&
           static_cast<double>(current_.size()) <= share * kMostIdleCopies;
  };
  if (!is_within(1)) {
    for (const Handle& file : idle_files()) {
      if (!is_within(0.75)) current_.erase(file);
    }
  }
  parts_.blocks.trim();
}

bool CopyTable::drop_idle() {
  const std::vector<Handle> idle = idle_files();
  for (const Handle& file : idle) current_.erase(file);
  return !idle.empty();
}

void CopyTable::forget_clean() {
  std::erase_if(current_,
                [](const auto& entry) { return !entry.second->is_dirty() && entry.second->usage.opens == 0; });
}

}  // namespace tailorfs
