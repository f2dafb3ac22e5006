#include "proxy-server/sharing/validity_map.h"

#include "common/base/hash.h"

namespace tailorfs {
namespace {

constexpr size_t kWeightOfFile = 3;  // Its entry takes the memory of this many blocks.

}  // namespace

ValidityMap::Hashes ValidityMap::Hashes::of(std::string_view block) {
  return {link::block_digest(block), hash64(block)};
}

const ValidityMap::Block* ValidityMap::find(const Handle& file, Version version, uint64_t block) {
  const Entry* entry = files_.find(file);
  if (entry == nullptr || entry->version != version) return nullptr;
  const auto found = entry->blocks.find(block);
  return found == entry->blocks.end() ? nullptr : &found->second;
}

ValidityMap::Entry& ValidityMap::keep(const Handle& file, Entry entry) {
  const size_t weight = kWeightOfFile + entry.blocks.size();
  return files_.put(file, std::move(entry), weight);
}

ValidityMap::Block* ValidityMap::block_for(const Handle& file, const Attributes& state, uint64_t block) {
  Entry entry{state.version, state.seen};
  if (Entry* known = files_.find(file)) {
    if (known->version == state.version) {
      known->writer = ClientId::none;
      if (const auto found = known->blocks.find(block); found != known->blocks.end()) return &found->second;
      entry = std::move(*known);
    } else if (known->committed > state.seen) {
      return nullptr;
    }
  }
  if (entry.blocks.size() >= capacity_) entry.blocks.erase(entry.blocks.begin());
  entry.blocks.emplace(block, Block());
  return &keep(file, std::move(entry)).blocks.at(block);
}

void ValidityMap::set_hashes(const Handle& file, const Attributes& state, uint64_t block, const Hashes& hashes) {
  Block* record = block_for(file, state, block);
  if (record == nullptr) return;
  if (record->hashes && record->hashes->digest != hashes.digest) record->holders = {};
  record->hashes = hashes;
}

void ValidityMap::join(const Handle& file, const Attributes& state, uint64_t block, ClientId client, Source source) {
  Block* record = block_for(file, state, block);
  if (record == nullptr) return;
  auto& holders = record->holders;
  auto* const place = holders.begin() + (source == Source::server || holders.front() == ClientId::none ? 0 : 1);
  auto* leaving = std::ranges::find(holders, client);
  if (leaving == holders.end()) leaving = std::find_if_not(place, holders.end() - 1, std::cref(is_present_));
  if (leaving < place) return;
  std::rotate(place, leaving, leaving + 1);
  *place = client;
}

void ValidityMap::commit(const Handle& file, const Commit& change) {
  Entry* known = files_.find(file);
  if (change.before.version == change.after.version || (known != nullptr && known->committed > change.after.seen))
    return;
  const uint64_t most =
      std::min<uint64_t>(capacity_, (known != nullptr ? known->blocks.size() : 0) + change.most_new_blocks);
  const Block only_the_writer{.holders = {change.writer}};
  Entry entry{change.after.version, change.after.seen, change.writer};
  // Hashes are only ever made from what the origin gives, so none outlive their version.
  if (known != nullptr && known->version == change.before.version) {
    entry.blocks = std::move(known->blocks);
    if (known->writer != change.writer) {
      std::erase_if(entry.blocks,
                    [&](const auto& each) { return std::ranges::count(each.second.holders, change.writer) == 0; });
      for (auto& [block, record] : entry.blocks) record = only_the_writer;
    }
  }

  uint64_t old_end = std::min(change.before.size, change.cut.value_or(UINT64_MAX));
  entry.blocks.erase(entry.blocks.lower_bound((old_end + kBlockSize - 1) / kBlockSize), entry.blocks.end());
  for (const ByteRange& range : change.written) {
    const uint64_t end = std::min(range.end, range.begin + most * kBlockSize);
    for (uint64_t at = range.begin / kBlockSize * kBlockSize; at < end; at += kBlockSize) {
      if (at >= old_end || (range.begin <= at && range.end >= std::min(at + kBlockSize, old_end)))
        entry.blocks.emplace(at / kBlockSize, only_the_writer);
    }
    old_end = std::max(old_end, range.end);
  }
  while (entry.blocks.size() > capacity_) entry.blocks.erase(entry.blocks.begin());
  keep(file, std::move(entry));
}

}  // namespace tailorfs
