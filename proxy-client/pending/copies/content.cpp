#include "proxy-client/pending/copies/content.h"

#include <cerrno>

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs {
namespace {

using link::kStoreBlock;

uint64_t space_for(uint64_t length) { return (length + 4 * KiB - 1) / (4 * KiB) * (4 * KiB); }

// A new slot with the first `length` bytes of `old`, which may be null.
Result<std::shared_ptr<Slot>> clone_slot(Slots& slots, const Slot* old, uint64_t length) {
  Result<std::shared_ptr<Slot>> fresh = slots.make();
  if (!fresh || old == nullptr || length == 0) return fresh;
  std::string data(std::min(length, old->length()), 0);
  if (const Result<void> read = old->read(0, data); !read) return read.error();
  if (const Result<void> written = (*fresh)->write(0, data); !written) return written.error();
  return fresh;
}

struct SlotPart {
  std::shared_ptr<Slot> slot;
  uint64_t start = 0;
  std::span<char> into;
};

Task<Result<Bytes>> fill_from(Runtime& runtime, Bytes data, std::vector<SlotPart> parts) {
  std::erase_if(parts, [](const SlotPart& part) { return part.slot->read_from_memory(part.start, part.into); });
  if (parts.empty()) co_return data;
  const auto read_from_disk = [&]() -> Result<Bytes> {
    for (const SlotPart& part : parts) {
      if (const Result<void> read = part.slot->read(part.start, part.into); !read) return read.error();
    }
    return data;
  };
  co_return co_await runtime.offload(read_from_disk);
}

}  // namespace

Slot::Slot(std::shared_ptr<Slots> owner, uint64_t index)
    : owner_(std::move(owner)), index_(index), failed_syncs_(owner_->failed_syncs()) {}

Slot::~Slot() {
  owner_->bytes_ -= space_for(length_);
  if (owner_->is_frozen_ || owner_->file_ == nullptr) return;
  std::ignore = owner_->file_->discard(index_ * kStoreBlock, kStoreBlock);
  owner_->free_.insert(index_);
}

void Slot::grow_to(uint64_t length) {
  if (length <= length_) return;
  owner_->bytes_ += space_for(length) - space_for(length_);
  length_ = length;
}

void Slot::note_pages(uint64_t start, std::string_view data) {
  for (size_t at = 0; at < data.size(); at += kPage)
    page_checksums_.at((start + at) / kPage) = static_cast<uint32_t>(hash64(data.substr(at, kPage)));
}

bool Slot::has_pages(uint64_t start, std::string_view data) const {
  for (size_t at = 0; at < data.size(); at += kPage) {
    if (static_cast<uint32_t>(hash64(data.substr(at, kPage))) != page_checksums_.at((start + at) / kPage)) return false;
  }
  return true;
}

void Slot::mend(std::string_view block) {
  block = block.substr(0, length_);
  if (!is_lost_ && block.size() == length_ && has_pages(0, block))
    std::ignore = owner_->file_->write(index_ * kStoreBlock, block);
}

Result<void> Slot::renew_after_failed_sync() {
  const uint64_t failures = owner_->failed_syncs();
  if (failed_syncs_ == failures) return {};
  std::string data(length_, 0);
  Result<void> outcome = read(0, data);
  if (outcome) outcome = owner_->file_->write(index_ * kStoreBlock, data);
  if (outcome) failed_syncs_ = failures;
  return outcome;
}

// Takes whatever the disk holds there for right.
bool Slot::adopt_pages(uint64_t start, uint64_t end) {
  std::string data(end - start, 0);
  const Result<size_t> got = owner_->file_->read(index_ * kStoreBlock + start, data);
  if (!got || *got < data.size()) return false;
  note_pages(start, data);
  return true;
}

uint64_t Slot::checksum() const { return is_lost_ ? 0 : hash64(pack(page_checksums_)); }

void Slot::confirm(uint64_t listed_checksum) {
  is_lost_ = owner_->file_ == nullptr || !adopt_pages(0, length_) || hash64(pack(page_checksums_)) != listed_checksum;
}

// It writes whole pages, and zeros after the old end: not every disk can make a hole of what the last user left.
Result<void> Slot::write(uint64_t start, std::string_view data) {
  const uint64_t end = start + data.size();
  const ByteRange pages{std::min(start, length_) / kPage * kPage, std::max(end, std::min(length_, space_for(end)))};
  std::string padded;
  if (pages.size() > data.size()) {
    padded.resize(pages.size());
    if (Result<void> head = read(pages.begin, std::span(padded).first(start - pages.begin)); !head) return head;
    if (Result<void> tail = read(end, std::span(padded).subspan(end - pages.begin)); !tail) return tail;
    data.copy(&padded[start - pages.begin], data.size());
    data = padded;
  }
  Result<void> written;
  do {
    written = owner_->file_->write(index_ * kStoreBlock + pages.begin, data);
  } while (is_disk_full(written.error()) && owner_->make_room_());
  if (written) {
    note_pages(pages.begin, data);
    grow_to(end);
  } else {
    adopt_pages(pages.begin, std::min(pages.end, length_));  // It may have been made in part.
  }
  return written;
}

bool Slot::read_checked(uint64_t start, std::span<char> into, bool may_wait) const {
  if (is_lost_) return false;
  if (start >= length_ || into.empty()) return true;
  into = into.first(std::min<uint64_t>(into.size(), length_ - start));
  const ByteRange pages{start / kPage * kPage, std::min(length_, space_for(start + into.size()))};
  std::string padded(pages.size() > into.size() ? pages.size() : 0, 0);
  const std::span<char> data = padded.empty() ? into : padded;
  const uint64_t position = index_ * kStoreBlock + pages.begin;
  if (may_wait) {
    if (const Result<size_t> got = owner_->file_->read(position, data); !got || *got < data.size()) return false;
  } else if (!owner_->file_->read_from_memory(position, data)) {
    return false;
  }
  if (!has_pages(pages.begin, {data.data(), data.size()})) return false;
  if (!padded.empty()) padded.copy(into.data(), into.size(), start - pages.begin);
  return true;
}

bool Slot::read_from_memory(uint64_t start, std::span<char> into) const { return read_checked(start, into, false); }

Result<void> Slot::read(uint64_t start, std::span<char> into) const {
  if (read_checked(start, into, true)) return {};
  return Error{EIO, "a part of a local copy is damaged or missing in " + owner_->disk_.path_of(owner_->name_)};
}

Result<std::shared_ptr<Slot>> Slots::recover(uint64_t index, uint64_t length) {
  if (auto known = recovered_[index].lock()) return known;
  if (file_ == nullptr) {
    const auto opened = disk_.open_file(name_, Disk::Open::existing);
    if (!opened && opened.error().code != ENOENT) return opened.error();
    if (opened) file_ = *opened;
  }
  auto slot = std::make_shared<Slot>(shared_from_this(), index);
  slot->grow_to(std::min(length, kStoreBlock));
  slot->is_lost_ = true;
  recovered_[index] = slot;
  return slot;
}

void Slots::sweep() {
  if (file_ == nullptr) std::ignore = disk_.remove(name_);
  for (const auto& [index, slot] : std::exchange(recovered_, {})) {
    if (file_ != nullptr && index > end_)
      std::ignore = file_->discard(end_ * kStoreBlock, (index - end_) * kStoreBlock);
    while (end_ < index) free_.insert(end_++);
    end_ = index + 1;
  }
  if (file_ != nullptr) std::ignore = file_->truncate(end_ * kStoreBlock);
}

Result<std::shared_ptr<Slot>> Slots::make() {
  if (file_ == nullptr) {
    const auto opened = disk_.open_file(name_, Disk::Open::or_create);
    if (!opened) return opened.error();
    file_ = *opened;
  }
  return std::make_shared<Slot>(shared_from_this(), free_.empty() ? end_++ : free_.extract(free_.begin()).value());
}

Result<void> Slots::sync() {
  const std::lock_guard alone(syncing_);
  Result<void> synced = file_->sync();
  if (!synced) ++failed_syncs_;
  return synced;
}

Result<void> Content::write(Slots& slots, uint64_t offset, std::string_view data) {
  while (!data.empty()) {
    const uint64_t start = offset % kStoreBlock;
    const std::string_view part = data.substr(0, kStoreBlock - start);
    const auto found = blocks.find(offset - start);
    Slot* old = found == blocks.end() ? nullptr : found->second.get();
    if (old != nullptr && found->second.use_count() == 1 && &old->owner() == &slots && !old->is_lost()) {
      if (Result<void> written = old->write(start, part); !written) return written;
    } else {
      const bool covers = old != nullptr && start == 0 && part.size() >= old->length();
      const Result<std::shared_ptr<Slot>> fresh = clone_slot(slots, old, covers ? 0 : kStoreBlock);
      if (!fresh) return fresh.error();
      if (Result<void> written = (*fresh)->write(start, part); !written) return written;
      blocks[offset - start] = *fresh;
    }
    offset += part.size();
    size = std::max(size, offset);
    data.remove_prefix(part.size());
  }
  return {};
}

Result<void> Content::resize(Slots& slots, uint64_t new_size) {
  const uint64_t tail = new_size % kStoreBlock;
  if (const auto last = blocks.find(new_size - tail);
      tail > 0 && last != blocks.end() && last->second->length() > tail) {
    const Result<std::shared_ptr<Slot>> shorter = clone_slot(slots, last->second.get(), tail);
    if (!shorter) return shorter.error();
    last->second = *shorter;
  }
  blocks.erase(blocks.lower_bound(new_size), blocks.end());
  size = new_size;
  return {};
}

Task<Result<Bytes>> Content::read(Runtime& runtime, ByteRange range) const {
  range = {std::min(range.begin, size), std::min(range.end, size)};
  Bytes data = Bytes::zeros(range.size());
  std::vector<SlotPart> parts;
  for (auto block = blocks.lower_bound(range.begin - range.begin % kStoreBlock);
       block != blocks.end() && block->first < range.end; ++block) {
    const ByteRange part{std::max(block->first, range.begin), std::min(block->first + kStoreBlock, range.end)};
    parts.push_back(
        {block->second, part.begin - block->first, data.writable().subspan(part.begin - range.begin, part.size())});
  }
  return fill_from(runtime, std::move(data), std::move(parts));
}

std::vector<uint64_t> Content::changes_from(const Content& base) const {
  Blocks different;
  std::ranges::set_symmetric_difference(blocks, base.blocks, std::inserter(different, different.end()));
  std::vector<uint64_t> offsets;
  for (const auto& [offset, slot] : different) {
    if (offset < size) offsets.push_back(offset);
  }
  return offsets;
}

}  // namespace tailorfs
