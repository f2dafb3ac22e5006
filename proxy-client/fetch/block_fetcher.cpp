#include "proxy-client/fetch/block_fetcher.h"

#include "common/async/contained.h"

namespace tailorfs {
namespace {

constexpr uint64_t kGrowth = 4;  // Bytes ahead for each byte read in sequence.
constexpr uint64_t kWorthPreparing = 256 * KiB;
constexpr uint64_t kWorthSeeking = 128 * KiB;
constexpr uint64_t kLeastLimit = 4 * MiB;
// The kernel reads in parallel, so a read this far out of order still counts as sequential.
constexpr uint64_t kMostDisorder = 2 * MiB;
constexpr Duration kLongestPause = 30s;  // A file that is not read for longer loses its place in memory.

uint64_t blocks_in(uint64_t bytes) { return (bytes + kBlockSize - 1) / kBlockSize; }

}  // namespace

BlockFetcher::BlockFetcher(Runtime& runtime, Remote& remote, BlockCache& blocks, Window& window)
    : runtime_(runtime), remote_(remote), blocks_(blocks), window_(window) {
  scope_.spawn(free_memory_forever());
}

Task<BlockFetcher::Fetched> BlockFetcher::read(Caller caller, Handle file, Attributes attributes, ByteRange range,
                                               std::function<void(bool missed)> begun) {
  const Subject subject{caller, file, attributes.version, attributes.size};
  const uint64_t first = range.begin / kBlockSize;
  const uint64_t end = blocks_in(range.end);
  const uint64_t size = std::min(end * kBlockSize, subject.size) - first * kBlockSize;
  bool cached = prepared_.file == file && prepared_.version == subject.version &&
                prepared_.offset == first * kBlockSize && prepared_.data.size() == size;
  Bytes whole = cached ? std::exchange(prepared_, {}).data : Bytes::uninitialized(size);
  Fetched outcome{whole.slice(range.begin % kBlockSize, range.size())};

  const std::shared_ptr<Reader> reader = note_read(subject, range);
  if (!cached) cached = co_await blocks_.read(file, subject.version, first, whole.writable());
  if (cached && size >= kWorthPreparing && reader->run > size && preparing_.empty())
    preparing_.spawn(prepare(reader, size));
  // A miss does not queue for the window. But it asks for only one window's worth at a time, or the next miss would
  // wait behind it on the link.
  Semaphore pace(reader->is_nearby ? size : window_.capacity());
  Subtasks fills;
  const bool is_stray = reader->run == 0 && range.size() < kBlockSize;
  for (uint64_t block = first; block < end && !cached; ++block) {
    if (is_stray && !is_coming(subject, block)) blocks_.note_stray_miss(file, block);
    const auto into = whole.writable().subspan((block - first) * kBlockSize, subject.length_of(block));
    fills.spawn(fill(subject, block, into, &pace, &outcome));
  }
  reader->has_missed = reader->has_missed || !cached;
  if (reader->has_missed && !reader->reading_ahead) scope_.spawn(read_ahead(reader));
  begun(!cached);
  co_await fills.join();

  const uint64_t consumed = range.end == subject.size ? end : range.end / kBlockSize;
  for (uint64_t block = first; block < consumed && unread_.size() > 0; ++block) unread_.erase(subject.key(block));
  co_return outcome;
}

bool BlockFetcher::is_worth_revalidating(const ReadArgs& args, const Attributes& old) {
  const bool is_large = std::min<uint64_t>(args.count, old.size - std::min(old.size, args.offset)) >= kWorthSeeking;
  const uint64_t block = args.offset / kBlockSize;
  return (is_large && supplier_->may_find_nearby(args.file, block)) || blocks_.has(args.file, old.version, block);
}

// Reads a sequential reader's next range from the disk cache, and checks it, while that reader is still busy with the
// last reply.
Task<void> BlockFetcher::prepare(std::shared_ptr<Reader> reader, uint64_t size) {
  const Subject subject = reader->subject;
  const uint64_t offset = reader->position;
  if (offset >= subject.size || offset % kBlockSize != 0) co_return;
  co_await runtime_.sleep(0s);
  if (reader->position != offset) co_return;
  Bytes data = Bytes::uninitialized(std::min(size, subject.size - offset));
  const bool cached = co_await blocks_.read(subject.file, subject.version, offset / kBlockSize, data.writable());
  if (cached) prepared_ = {subject.file, subject.version, offset, std::move(data)};
}

Task<void> BlockFetcher::fill(Subject subject, uint64_t block, std::span<char> into, Semaphore* pace,
                              Fetched* outcome) {
  const Semaphore::Permit turn = co_await pace->acquire(into.size());
  if (const bool cached = co_await blocks_.read(subject.file, subject.version, block, into); cached) co_return;
  const std::string key = subject.key(block);
  if (const Unread* unread = unread_.find(key)) {
    unread->data.view().copy(into.data(), into.size());  // g++ 12 makes ranges::copy a loop over single bytes.
    co_return;
  }
  if (!fetches_.contains(key)) start({{subject, block}}, window_.overtake(into.size()));
  const std::shared_ptr<Fetch> state = fetches_.at(key);
  outcome->waited = state->is_needed = true;
  supplier_->hurry(key);
  while (!state->done) co_await state->ended.wait();
  if (state->data) {
    state->data->view().copy(into.data(), into.size());
  } else {
    outcome->data.reset();
  }
}

std::shared_ptr<BlockFetcher::Fetch> BlockFetcher::expect(const Wanted& wanted, bool has_reader) {
  auto state = std::make_shared<Fetch>();
  state->has_reader = has_reader;
  state->is_needed = !has_reader;
  check(fetches_.emplace(wanted.subject.key(wanted.block), state).second, "a block is fetched once at a time");
  return state;
}

bool BlockFetcher::needs_supplier(const std::vector<Wanted>& blocks) {
  return std::ranges::any_of(
      blocks, [this](const Wanted& wanted) { return supplier_->may_find_nearby(wanted.subject.file, wanted.block); });
}

// Only a supplier takes more than one block.
void BlockFetcher::start(std::vector<Wanted> blocks, Window::Slot slot) {
  for (const Wanted& wanted : blocks) expect(wanted, true);
  if (blocks.size() > 1 || needs_supplier(blocks))
    return supplier_->supply(std::move(blocks), std::move(slot), kBlockSize);
  scope_.spawn(fetch(blocks.front(), std::move(slot)));
}

Task<void> BlockFetcher::fetch(Wanted wanted, Window::Slot slot) {
  const ReadArgs args = wanted.subject.read_of(wanted.block);
  Task<ReadReply> asking =
      contained(remote_.ask(wanted.subject.caller, args), failure<ReadReply>(Status::server_fault));
  const ReadReply reply = co_await asking;
  if (reply.data.size() == kBlockSize) window_.complete(std::move(slot), kBlockSize);
  settle(wanted, reply);
}

Task<bool> BlockFetcher::fetch_many(std::vector<Wanted> blocks, Window::Slot slot) {
  std::vector<std::shared_ptr<Fetch>> states;
  states.reserve(blocks.size());
  uint64_t bytes = 0;
  for (const Wanted& wanted : blocks) {
    states.push_back(expect(wanted, false));
    bytes += wanted.subject.length_of(wanted.block);
  }
  prefetched_bytes_ += bytes;
  if (bytes > kLargestBatch + kBlockSize || needs_supplier(blocks)) {
    supplier_->supply(std::move(blocks), std::move(slot), batch_size(window_) + kBlockSize);
  } else {
    scope_.spawn(fetch_batch(std::move(blocks), std::move(slot)));
  }
  size_t nearby = 0;
  for (std::shared_ptr<Fetch>& state : states) {
    while (!state->done) co_await state->ended.wait();
    if (state->source != DataSource::server) ++nearby;
    state.reset();
  }
  co_return 2 * nearby > states.size();
}

Task<void> BlockFetcher::fetch_batch(std::vector<Wanted> blocks, Window::Slot slot) {
  link::FetchArgs args;
  for (const auto& [subject, block] : blocks) args.reads.push_back(subject.read_of(block));
  const link::FetchReply reply = co_await remote_.ask(blocks.front().subject.caller, args);
  if (args.bytes() >= kBlockSize / 2) window_.complete(std::move(slot), args.bytes());
  for (size_t i = 0; i < blocks.size(); ++i) settle(blocks[i], reply.reads.at(i));
}

void BlockFetcher::settle(const Wanted& wanted, const ReadReply& reply) {
  const bool is_it = reply.ok() && reply.attributes && reply.attributes->version == wanted.subject.version &&
                     reply.data.size() == wanted.subject.length_of(wanted.block);
  settle(wanted, is_it ? std::optional(reply.data) : std::nullopt, DataSource::server);
}

void BlockFetcher::settle(const Wanted& wanted, std::optional<Bytes> data, DataSource source) {
  const auto& [subject, block] = wanted;
  const std::string key = subject.key(block);
  const std::shared_ptr<Fetch> state = std::move(fetches_.extract(key).mapped());
  if (data && state->has_reader &&
      (blocks_.capacity() < 4 * kMostAhead || !blocks_.has(subject.file, subject.version, block))) {
    unread_.put(key, {*data, subject.file, subject.version}, kBlockSize);
  }
  if (auto* reader = readers_.find(subject.file); reader != nullptr && (*reader)->subject.version == subject.version) {
    (*reader)->is_nearby = source != DataSource::server;
    if (!data) (*reader)->end_block = 0;
  }
  state->data = std::move(data);
  state->source = source;
  state->done = true;
  state->ended.notify_all();
}

bool BlockFetcher::give_up(const Wanted& wanted) {
  const auto& [subject, block] = wanted;
  const auto fetch = fetches_.find(subject.key(block));
  if (fetch->second->is_needed) return false;
  const uint64_t offset = block * kBlockSize;
  if (auto* known = readers_.find(subject.file); known != nullptr && (*known)->subject.version == subject.version) {
    Reader& reader = **known;
    const uint64_t horizon = reader.position + most_ahead_on_link();
    if (offset >= horizon + kNearbyBatch) {
      reader.next_block = std::min(reader.next_block, block);
      reader.end_block = std::min(reader.end_block, blocks_in(horizon));
      reader.patchy_until = std::max(reader.patchy_until, offset);
    } else if (offset + kMostDisorder >= reader.position) {
      return false;
    }
  }
  fetches_.erase(fetch);
  return true;
}

uint64_t BlockFetcher::most_ahead_on_link() const {
  return std::clamp<uint64_t>(2 * window_.capacity(), kLeastLimit, kMostAhead);
}

std::shared_ptr<BlockFetcher::Reader> BlockFetcher::note_read(const Subject& subject, ByteRange range) {
  auto* known = readers_.find(subject.file);
  const std::shared_ptr<Reader> reader =
      known ? *known : readers_.put(subject.file, std::make_shared<Reader>(Reader{subject}));
  const uint64_t jump = std::max(range.begin, reader->position) - std::min(range.begin, reader->position);
  const bool goes_on = jump <= std::min(reader->run, kMostDisorder) && reader->subject.version == subject.version;
  if (!goes_on) *reader = {.subject = subject, .reading_ahead = reader->reading_ahead};
  if (goes_on || range.begin == 0) reader->run += range.size();
  reader->subject = subject;
  reader->last_read = runtime_.now();
  reader->subject.caller.priority = Priority::background;
  reader->position = std::max(reader->position, range.end);

  const uint64_t limit =
      reader->is_nearby && reader->position >= reader->patchy_until ? kMostAhead : most_ahead_on_link();
  reader->next_block = std::max(reader->next_block, blocks_in(range.end));
  reader->end_block = blocks_in(std::min(subject.size, reader->position + std::min(kGrowth * reader->run, limit)));
  return reader;
}

void BlockFetcher::free_memory(Instant unread_since) {
  const auto is_abandoned = [&](const auto& content) {
    const auto* reader = readers_.find(content.file);
    return reader == nullptr || (*reader)->subject.version != content.version || (*reader)->last_read <= unread_since;
  };
  if (is_abandoned(prepared_)) prepared_ = {};
  unread_.erase_if(is_abandoned);
  blocks_.free_memory(unread_since);
}

Task<void> BlockFetcher::free_memory_forever() {
  while (true) {
    co_await runtime_.sleep(kLongestPause);
    free_memory(runtime_.now() - kLongestPause);
  }
}

bool BlockFetcher::is_coming(const Subject& subject, uint64_t block) {
  const std::string key = subject.key(block);
  return fetches_.contains(key) || unread_.find(key) != nullptr || blocks_.has(subject.file, subject.version, block);
}

bool BlockFetcher::count_on(const Subject& subject, uint64_t block) {
  if (const auto fetch = fetches_.find(subject.key(block)); fetch != fetches_.end()) fetch->second->is_needed = true;
  return is_coming(subject, block);
}

Task<void> BlockFetcher::read_ahead(std::shared_ptr<Reader> reader) {
  const auto find_gap = [&] {
    while (reader->next_block < reader->end_block && is_coming(reader->subject, reader->next_block))
      ++reader->next_block;
    return reader->next_block < reader->end_block;
  };
  reader->reading_ahead = true;
  while (find_gap()) {
    // The block is chosen once there is room, so that a reader never waits for a fetch that is still queued here.
    Window::Slot slot = co_await window_.acquire(kBlockSize);
    if (!find_gap()) break;
    // A digest is small, so one call can ask for many blocks that are likely to be nearby.
    const uint64_t count = reader->is_nearby ? kNearbyBatch / kBlockSize : 1;
    const uint64_t end = std::min(reader->next_block + count, blocks_in(reader->subject.size));
    std::vector<Wanted> blocks{{reader->subject, reader->next_block++}};
    for (; reader->next_block < end; ++reader->next_block) {
      if (!is_coming(reader->subject, reader->next_block)) blocks.push_back({reader->subject, reader->next_block});
    }
    start(std::move(blocks), std::move(slot));
  }
  reader->reading_ahead = false;
}

}  // namespace tailorfs
