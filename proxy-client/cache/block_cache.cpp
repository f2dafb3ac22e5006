#include "proxy-client/cache/block_cache.h"

#include <charconv>

#include "common/base/hash.h"

namespace tailorfs {
namespace {

constexpr uint64_t kPage = 4 * KiB;
constexpr uint64_t kFolders = 16;
constexpr Duration kPauseAfterFailure = 1s;
constexpr Duration kCalm = 10s;
constexpr size_t kStep = 1024;
constexpr uint64_t kEvictionStep = 16 * MiB;
constexpr size_t kSmallFileOverhead = 1024;  // More than an entry takes, which keeps the empty ones few.
constexpr const char* kOrderlyStopKey = "s";

uint64_t id_of(const Handle& file) { return hash64(file.view()); }
std::string content_key(uint64_t id) { return pack('f', id); }
std::string block_key(uint64_t id, uint64_t block) { return pack('b', id, block); }
std::string folder_name(uint64_t id) { return fmt::format("blocks/{:x}", id % kFolders); }
std::string file_name(uint64_t id) { return fmt::format("{}/{:016x}", folder_name(id), id); }
int64_t weight_of(uint64_t length) { return static_cast<int64_t>((length + kPage - 1) / kPage * kPage); }

}  // namespace

BlockCache::BlockCache(Runtime& runtime, Disk& disk, KeyValueStore& store, std::function<uint64_t()> capacity)
    : runtime_(runtime), disk_(disk), store_(store), capacity_(std::move(capacity)), order_(store, 'l') {
  scope_.spawn(sweep());
}

std::optional<BlockCache::Content> BlockCache::content_of(const Handle& file, Version version) {
  const auto content = store_.load<Content>(content_key(id_of(file)));
  return content && content->file == file && content->version == version ? content : std::nullopt;
}

std::optional<BlockCache::Block> BlockCache::current_block(const Content& content, uint64_t block) {
  const auto record = store_.load<Block>(block_key(id_of(content.file), block));
  return record && record->generation == content.generation ? record : std::nullopt;
}

bool BlockCache::has(const Handle& file, Version version, uint64_t block) {
  const auto content = content_of(file, version);
  return content && current_block(*content, block);
}

std::optional<uint64_t> BlockCache::next_block(const Handle& file, uint64_t from) {
  const std::string prefix = pack('b', id_of(file));
  const std::vector<KeyValueStore::Entry> next = store_.scan(prefix, block_key(id_of(file), from), 1);
  return next.empty() ? std::nullopt : unpack<uint64_t>(std::string_view(next.front().key).substr(prefix.size()));
}

void BlockCache::move_on(const Handle& file, Version version, std::optional<uint64_t> size) {
  const Id id = id_of(file);
  const auto old = store_.load<Content>(content_key(id));
  if (old && old->file == file && old->version == version) return;
  if (!old || old->file != file || old->blocks < kWorthKeeping) return erase_from(id, 0);
  store_.put(content_key(id), pack(Content{file, version, old->blocks, old->generation + 1}));
  if (size) erase_from(id, (*size + kBlockSize - 1) / kBlockSize);
}

std::optional<uint64_t> BlockCache::older_checksum(const Handle& file, uint64_t block) {
  const Id id = id_of(file);
  const auto record = store_.load<Block>(block_key(id, block));
  if (!record || store_.load<Content>(content_key(id)).value_or(Content()).blocks < kWorthKeeping) return std::nullopt;
  return record->checksum;
}

Task<void> BlockCache::read_older(Handle file, uint64_t block, std::span<char> into) {
  const std::shared_ptr<File> data = open(id_of(file), Disk::Open::existing);
  if (data == nullptr || data->read_from_memory(block * kBlockSize, into)) co_return;
  const auto read_from_disk = [&] { std::ignore = data->read(block * kBlockSize, into); };
  co_await runtime_.offload(read_from_disk);
}

bool BlockCache::renew(const Handle& file, Version version, uint64_t block, std::string_view data) {
  move_on(file, version);
  const std::string key = block_key(id_of(file), block);
  const auto content = content_of(file, version);
  const auto old = store_.load<Block>(key);
  if (!content || !old || old->checksum != hash64(data)) return false;
  order_.remove(old->stamp);
  store_.put(key, pack(Block{old->length, old->checksum, order_.add(key), content->generation}));
  return true;
}

std::shared_ptr<File> BlockCache::open(Id id, Disk::Open how) {
  if (const auto* kept = open_files_.find(id)) return *kept;
  const auto opened = disk_.open_file(file_name(id), how);
  return opened ? open_files_.put(id, *opened) : nullptr;
}

Task<bool> BlockCache::read(Handle file, Version version, uint64_t first_block, std::span<char> into) {
  const auto content = content_of(file, version);
  if (!content) co_return false;
  const Id id = id_of(file);
  std::vector<Block> blocks;
  for (uint64_t at = 0; at < into.size(); at += kBlockSize) {
    const auto block = current_block(*content, first_block + blocks.size());
    if (!block || block->length > std::min(kBlockSize, into.size() - at)) co_return false;
    blocks.push_back(*block);
  }

  const std::span<char> stored = into.first((blocks.size() - 1) * kBlockSize + blocks.back().length);
  const bool is_small = first_block == 0 && into.size() < kBlockSize;
  const bool is_recalled = is_small && recall_small_file(id, blocks[0], stored);
  const std::shared_ptr<File> data = is_recalled ? nullptr : open(id, Disk::Open::existing);
  if (!is_recalled && (data == nullptr || !data->read_from_memory(first_block * kBlockSize, stored))) {
    std::ranges::fill(stored, 0);
    const auto read_from_disk = [&] { std::ignore = data->read(first_block * kBlockSize, stored); };
    if (data != nullptr) co_await runtime_.offload(read_from_disk);
  }

  bool intact = true;
  const uint64_t room = capacity();
  for (size_t i = 0; i < blocks.size(); ++i) {
    const std::span<char> part = into.subspan(i * kBlockSize, std::min(kBlockSize, into.size() - i * kBlockSize));
    std::ranges::fill(part.subspan(blocks[i].length), 0);
    const bool matches = is_recalled || hash64({part.data(), blocks[i].length}) == blocks[i].checksum;
    intact = intact && matches;
    if (matches && !order_.is_worth_moving(blocks[i].stamp, room)) continue;

    const std::string key = block_key(id, first_block + i);
    if (store_.get(key) != pack(blocks[i])) continue;  // It changed while we read.
    if (matches) {
      order_.remove(blocks[i].stamp);
      blocks[i].stamp = order_.add(key);
      store_.put(key, pack(blocks[i]));
    } else {
      erase_block(id, first_block + i);
    }
  }
  if (intact && is_small && !is_recalled) note_small_file(id, blocks[0], stored);
  co_return intact;
}

// Opening a small file's local one costs as much as all the rest of its read.
bool BlockCache::recall_small_file(Id id, const Block& block, std::span<char> into) {
  SmallFile* kept = small_files_.find(id ^ block.checksum);
  if (kept == nullptr || kept->data.size() != into.size()) return false;
  kept->data.copy(into.data(), into.size());
  kept->last_read = runtime_.now();
  return true;
}

// Only a second read keeps it, so a pass over a tree takes little memory.
void BlockCache::note_small_file(Id id, const Block& block, std::span<char> data) {
  const uint64_t key = id ^ block.checksum;
  const size_t kept = small_files_.find(key) == nullptr ? 0 : data.size();
  small_files_.put(key, {std::string(data.data(), kept), runtime_.now()}, kept + kSmallFileOverhead);
}

void BlockCache::free_memory(Instant unread_since) {
  small_files_.erase_if([&](const SmallFile& file) { return file.last_read <= unread_since; });
}

void BlockCache::note_stray_miss(const Handle& file, uint64_t block) {
  const uint64_t room = capacity();
  if (room < kBlockSize || bytes() + kBlockSize <= room) return;
  const uint64_t key = id_of(file) + block;
  const Stray* earlier = strays_.find(key);
  const bool is_unwanted = earlier == nullptr || stray_misses_ - earlier->number > room / kBlockSize;
  strays_.put(key, {++stray_misses_, is_unwanted});
}

bool BlockCache::take_refusal(Id id, uint64_t block) {
  Stray* stray = strays_.find(id + block);
  return stray != nullptr && std::exchange(stray->is_unwanted, false);
}

bool BlockCache::store(const Handle& file, Version version, uint64_t block, std::string_view data) {
  const Id id = id_of(file);
  move_on(file, version);
  const std::string key = block_key(id, block);
  const auto old = store_.load<Block>(key);
  if (old && old->length > data.size()) erase_block(id, block);

  Result<void> written = Error();
  if (!take_refusal(id, block) && capacity() >= kBlockSize && !store_.backlogged() && runtime_.now() >= paused_until_) {
    const std::shared_ptr<File> local = open(id, Disk::Open::or_create);
    written =
        local ? local->write(block * kBlockSize, data) : Error{EIO, "cannot create " + disk_.path_of(file_name(id))};
    if (!written) {
      if (trouble_.current().empty()) trouble_.report(written.error().message + "; data is not cached meanwhile");
      paused_until_ = runtime_.now() + kPauseAfterFailure;
      if (local) std::ignore = local->discard(block * kBlockSize, kBlockSize);
    } else if (runtime_.now() > paused_until_ + kCalm) {
      trouble_.clear("data is cached again");
    }
    if (!written && !store_.get(content_key(id))) remove_file(id);
  }
  if (!written) {
    erase_block(id, block);
    return false;
  }

  Content content = store_.load<Content>(content_key(id)).value_or(Content{file, version});
  if (const auto replaced = store_.load<Block>(key)) {
    order_.remove(replaced->stamp);
    order_.add_weight(-weight_of(replaced->length));
  } else {
    ++content.blocks;
    store_.put(content_key(id), pack(content));
  }
  store_.put(key, pack(Block{static_cast<uint32_t>(data.size()), hash64(data), order_.add(key), content.generation}));
  order_.add_weight(weight_of(data.size()));
  trim();
  return true;
}

// A block that would need the device is left out: the loop must not wait.
std::optional<std::string> BlockCache::read_now(Id id, uint64_t block) {
  const auto content = store_.load<Content>(content_key(id));
  const auto record = content ? current_block(*content, block) : std::nullopt;
  const std::shared_ptr<File> local = record ? open(id, Disk::Open::existing) : nullptr;
  if (local == nullptr || record->length > kBlockSize) return std::nullopt;
  std::string data(record->length, 0);
  if (!local->read_from_memory(block * kBlockSize, data) || hash64(data) != record->checksum) return std::nullopt;
  return data;
}

void BlockCache::patch_block(const Handle& file, Version version, uint64_t at, std::string_view data,
                             uint64_t zeros_from) {
  const uint64_t block = at / kBlockSize;
  const uint64_t start = at % kBlockSize;
  if (start == 0 && (data.size() == kBlockSize || at + data.size() >= zeros_from)) {
    store(file, version, block, data);
    return;
  }
  auto whole = block * kBlockSize >= zeros_from ? std::string() : read_now(id_of(file), block);
  if (!whole) return erase_block(id_of(file), block);
  whole->resize(std::max(whole->size(), start + data.size()));
  whole->replace(start, data.size(), data);
  store(file, version, block, *whole);
}

void BlockCache::apply(const Handle& file, const Patch& patch) {
  const Id id = id_of(file);
  if (patch.before.version == patch.after) return;
  if (holds(file, patch.before.version)) {
    Content content = store_.load<Content>(content_key(id)).value();
    content.version = patch.after;
    store_.put(content_key(id), pack(content));
  } else if (patch.is_latest && !holds(file, patch.after)) {
    move_on(file, patch.after, patch.before.size);
  } else {
    return;
  }

  uint64_t zeros_from = patch.before.size;
  if (patch.cut && *patch.cut < zeros_from) {
    zeros_from = *patch.cut;
    const uint64_t last = zeros_from / kBlockSize;
    const auto kept = zeros_from % kBlockSize == 0 ? std::nullopt : read_now(id, last);
    erase_from(id, last);
    if (kept) store(file, patch.after, last, std::string_view(*kept).substr(0, zeros_from % kBlockSize));
  }
  for (const auto& [offset, data] : patch.extents) {
    for (uint64_t done = 0; done < data.size();) {
      const std::string_view part = data.view().substr(done, kBlockSize - (offset + done) % kBlockSize);
      patch_block(file, patch.after, offset + done, part, zeros_from);
      done += part.size();
      zeros_from = std::max(zeros_from, offset + done);
    }
  }
}

void BlockCache::erase(const Handle& file) { erase_from(id_of(file), 0); }

Task<void> BlockCache::for_each_file(std::function<void(const Handle&)> visit) {
  for (std::string from;;) {
    const std::vector<KeyValueStore::Entry> entries = store_.scan("f", from, kStep);
    if (entries.empty()) co_return;
    from = entries.back().key + '\0';
    for (const KeyValueStore::Entry& entry : entries) visit(unpack<Content>(entry.value).value_or(Content()).file);
    co_await runtime_.sleep(0s);
  }
}

void BlockCache::erase_from(Id id, uint64_t first_block) {
  if (!store_.get(content_key(id))) return;
  if (first_block == 0) {
    store_.erase(content_key(id));
    remove_file(id);
  }
  for (bool more = true; more;) {
    const auto entries = store_.scan(pack('b', id), block_key(id, first_block), kStep);
    more = entries.size() == kStep;
    for (const KeyValueStore::Entry& entry : entries) {
      first_block = unpack<uint64_t>(std::string_view(entry.key).substr(1 + sizeof id)).value_or(first_block);
      erase_block(id, first_block);
    }
  }
}

void BlockCache::erase_block(Id id, uint64_t block) {
  const std::string key = block_key(id, block);
  if (!store_.get(key)) return;
  if (const auto record = store_.load<Block>(key)) {
    order_.remove(record->stamp);
    order_.add_weight(-weight_of(record->length));
  }
  store_.erase(key);

  auto content = store_.load<Content>(content_key(id));
  if (!content) return;
  if (--content->blocks == 0) {
    store_.erase(content_key(id));
    return remove_file(id);
  }
  store_.put(content_key(id), pack(*content));
  if (const auto local = open(id, Disk::Open::existing)) std::ignore = local->discard(block * kBlockSize, kBlockSize);
}

void BlockCache::remove_file(Id id) {
  open_files_.erase(id);
  std::ignore = disk_.remove(file_name(id));
}

bool BlockCache::evict_some(const FileTest& is_spared) {
  const uint64_t before = bytes();
  evict_down_to(before - std::min(before, kEvictionStep), is_spared);
  return bytes() < before;
}

void BlockCache::evict_down_to(uint64_t room, const FileTest& is_spared) {
  for (uint64_t from = 0; order_.weight() > room;) {
    const auto oldest = order_.oldest(from);
    if (!oldest) return;
    Unpacker key(oldest->key);
    key.next<char>();
    const auto id = key.next<Id>();
    if (is_spared && is_spared(store_.load<Content>(content_key(id)).value_or(Content()).file)) {
      from = oldest->stamp + 1;
      continue;
    }
    erase_block(id, key.next<uint64_t>());
    if (const auto still = order_.oldest(from); still && still->stamp == oldest->stamp) order_.remove(oldest->stamp);
  }
}

void BlockCache::note_orderly_stop() {
  if (is_swept_) store_.put(kOrderlyStopKey, "");
}

// A crash leaves files that the store never heard of.
Task<void> BlockCache::sweep() {
  co_await runtime_.sleep(0s);  // Our owner is still being constructed.
  is_swept_ = store_.get(kOrderlyStopKey).has_value();
  store_.erase(kOrderlyStopKey);
  for (uint64_t folder = 0; !is_swept_ && folder < kFolders; ++folder) {
    const auto list = [&] { return disk_.list(folder_name(folder)); };
    const Result<std::vector<std::string>> names = co_await runtime_.offload(list);
    for (size_t i = 0; names && i < names->size(); ++i) {
      const std::string& name = (*names)[i];
      Id id = 0;
      std::from_chars(name.data(), name.data() + name.size(), id, 16);
      if (!store_.get(content_key(id))) remove_file(id);
      if (i % kStep == kStep - 1) co_await runtime_.sleep(1ms);
    }
  }
  is_swept_ = true;
  trim();
}

}  // namespace tailorfs
