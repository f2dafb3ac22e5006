#include "proxy-client/fetch/block_fetcher.h"

namespace tailorfs {
namespace {

constexpr uint64_t kGrowth = 4;  // Bytes ahead for each byte read in sequence.
constexpr uint64_t kWorthPreparing = 256 * KiB;
constexpr uint64_t kLeastLimit = 4 * MiB;
constexpr uint64_t kMostDisorder = 2 * MiB;  // Among the parallel reads of one sequential reader.

uint64_t blocks_in(uint64_t bytes) { return (bytes + kBlockSize - 1) / kBlockSize; }

ReadArgs read_of(const BlockFetcher::Subject& subject, uint64_t block) {
  return {subject.file, block * kBlockSize, static_cast<uint32_t>(subject.length_of(block))};
}

}  // namespace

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
  Scope fills;
  for (uint64_t block = first; block < end && !cached; ++block) {
    const auto into = whole.writable().subspan((block - first) * kBlockSize, subject.length_of(block));
    fills.spawn(fill(subject, block, into, &outcome));
  }
  reader->has_missed = reader->has_missed || !cached;
  if (reader->has_missed && !reader->reading_ahead) scope_.spawn(read_ahead(reader));
  begun(!cached);
  co_await fills.join();

  const uint64_t consumed = range.end == subject.size ? end : range.end / kBlockSize;
  for (uint64_t block = first; block < consumed && unread_.size() > 0; ++block) unread_.erase(subject.key(block));
  co_return outcome;
}

// The disk and the checksums take their time while the reader is busy with the last reply.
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

Task<void> BlockFetcher::fill(Subject subject, uint64_t block, std::span<char> into, Fetched* outcome) {
  if (const bool cached = co_await blocks_.read(subject.file, subject.version, block, into); cached) co_return;
  const std::string key = subject.key(block);
  if (const Bytes* unread = unread_.find(key)) {
    std::ranges::copy(unread->view(), into.begin());
    co_return;
  }
  const auto under_way = fetches_.find(key);
  const std::shared_ptr<Fetch> state =
      under_way != fetches_.end() ? under_way->second : start(subject, block, window_.overtake(into.size()));
  outcome->waited = true;
  while (!state->done) co_await state->ended.wait();
  if (state->data) {
    std::ranges::copy(state->data->view(), into.begin());
  } else {
    outcome->data.reset();
  }
}

std::shared_ptr<BlockFetcher::Fetch> BlockFetcher::start(const Subject& subject, uint64_t block, Window::Slot slot) {
  auto state = std::make_shared<Fetch>();
  fetches_.emplace(subject.key(block), state);
  scope_.spawn(fetch(subject, block, std::move(slot)));
  return state;
}

Task<void> BlockFetcher::fetch(Subject subject, uint64_t block, Window::Slot slot) {
  const ReadArgs args = read_of(subject, block);
  const ReadReply reply = co_await remote_.ask(subject.caller, args);
  if (reply.data.size() == kBlockSize) window_.complete(std::move(slot), kBlockSize);
  settle(subject, block, reply, true);
}

Task<void> BlockFetcher::fetch_many(std::vector<Wanted> blocks, Window::Slot slot) {
  std::shared_ptr<Fetch> last;
  for (const auto& [subject, block] : blocks) {
    last = std::make_shared<Fetch>();
    check(fetches_.emplace(subject.key(block), last).second, "a block is fetched once at a time");
  }
  scope_.spawn(fetch_batch(std::move(blocks), std::move(slot)));
  while (!last->done) co_await last->ended.wait();
}

Task<void> BlockFetcher::fetch_batch(std::vector<Wanted> blocks, Window::Slot slot) {
  link::FetchArgs args;
  for (const auto& [subject, block] : blocks) args.reads.push_back(read_of(subject, block));
  const link::FetchReply reply = co_await remote_.ask(blocks.front().subject.caller, args);
  prefetched_bytes_ += args.bytes();
  if (args.bytes() >= kBlockSize / 2) window_.complete(std::move(slot), args.bytes());
  for (size_t i = 0; i < blocks.size(); ++i) settle(blocks[i].subject, blocks[i].block, reply.reads.at(i), false);
}

void BlockFetcher::settle(const Subject& subject, uint64_t block, const ReadReply& reply, bool has_reader) {
  const std::string key = subject.key(block);
  const std::shared_ptr<Fetch> state = std::move(fetches_.extract(key).mapped());
  if (reply.ok() && reply.attributes && reply.attributes->version == subject.version &&
      reply.data.size() == subject.length_of(block)) {
    state->data = reply.data;
    if (has_reader && (blocks_.capacity() < 4 * kMostAhead || !blocks_.has(subject.file, subject.version, block))) {
      unread_.put(key, reply.data, kBlockSize);
    }
  } else if (auto* reader = readers_.find(subject.file);
             reader != nullptr && (*reader)->subject.version == subject.version) {
    (*reader)->end_block = 0;
  }
  state->done = true;
  state->ended.notify_all();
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
  reader->subject.caller.priority = Priority::background;
  reader->position = std::max(reader->position, range.end);

  const uint64_t limit = std::clamp<uint64_t>(2 * window_.capacity(), kLeastLimit, kMostAhead);
  reader->next_block = std::max(reader->next_block, blocks_in(range.end));
  reader->end_block = blocks_in(std::min(subject.size, reader->position + std::min(kGrowth * reader->run, limit)));
  return reader;
}

void BlockFetcher::drop_unread() {
  prepared_ = {};
  unread_ = Lru<std::string, Bytes>(kMostUnread);
}

bool BlockFetcher::is_coming(const Subject& subject, uint64_t block) {
  const std::string key = subject.key(block);
  return fetches_.contains(key) || unread_.find(key) != nullptr || blocks_.has(subject.file, subject.version, block);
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
    if (find_gap()) start(reader->subject, reader->next_block++, std::move(slot));
  }
  reader->reading_ahead = false;
}

}  // namespace tailorfs
