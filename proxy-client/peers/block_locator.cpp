#include "proxy-client/peers/block_locator.h"

namespace tailorfs {
namespace {

constexpr Duration kStalledLink = 2s;
constexpr Duration kGathering = 2ms;  // Blocks that fail together go back to the server together.

std::string key_of_block(const link::BlockArgs& block) {
  return BlockFetcher::Subject{.file = block.file, .version = block.version}.key(block.block);
}

}  // namespace

BlockLocator::BlockLocator(const WalkContext& cache)
    : runtime_(cache.runtime),
      remote_(cache.remote),
      blocks_(cache.blocks),
      fetcher_(cache.fetcher),
      window_(cache.window) {
  fetcher_.set_supplier(this);
}

bool BlockLocator::may_find_nearby(const Handle& file, uint64_t block) {
  return peers_ || blocks_.older_checksum(file, block);
}

void BlockLocator::supply(std::vector<BlockFetcher::Wanted> blocks, Window::Slot slot, uint64_t room) {
  std::vector<Item> items;
  items.reserve(blocks.size());
  for (const BlockFetcher::Wanted& wanted : blocks) {
    items.push_back({wanted, peers_ ? Want::nearest : Want::data,
                     blocks_.older_checksum(wanted.subject.file, wanted.block).value_or(0)});
    Standing& standing = standings_[wanted.subject.key(wanted.block)];
    standing.rank = ++ranks_;
    standing.is_urgent = wanted.subject.caller.priority == Priority::foreground;
  }
  scope_.spawn(seek(std::move(items), std::move(slot), room));
}

void BlockLocator::hurry(const std::string& key) {
  const auto found = standings_.find(key);
  if (found == standings_.end()) return;
  Standing& standing = found->second;
  standing.is_urgent = true;
  standing.changed.notify_all();
  if (const auto queued = queued_.extract(standing.rank)) ask_again(queued.mapped());
}

link::SeekArgs BlockLocator::call_for(const std::vector<Item>& items) const {
  link::SeekArgs args;
  for (const Item& item : items) {
    const ReadArgs read = item.subject.read_of(item.block);
    const link::SeekArgs::Run* last = args.runs.empty() ? nullptr : &args.runs.back();
    if (last == nullptr || last->read.file != read.file || last->version != item.subject.version ||
        last->want != item.want || last->read.offset + last->read.count != read.offset ||
        last->read.count == kMaxTransfer) {
      args.runs.push_back({{read.file, read.offset, 0}, item.subject.version, item.want});
    }
    link::SeekArgs::Run& run = args.runs.back();
    if (item.older != 0) {
      run.older.resize(run.read.count / kBlockSize);
      run.older.push_back(item.older);
    }
    run.read.count += read.count;
    if (item.lacker && std::ranges::count(args.avoided, *item.lacker) == 0) args.avoided.push_back(*item.lacker);
  }
  if (peers_) std::ranges::copy(peers_->avoided(), std::back_inserter(args.avoided));
  args.avoided.resize(std::min(args.avoided.size(), link::kMostAvoided));
  return args;
}

Task<void> BlockLocator::seek(std::vector<Item> items, Window::Slot slot, uint64_t room) {
  link::SeekArgs args = call_for(items);
  args.room = static_cast<uint32_t>(room);
  const auto flight = std::make_shared<Flight>();
  flight->start = runtime_.now();
  const uint64_t received_before = bytes_received_;
  for (const Item& item : items) flights_.emplace(item.subject.key(item.block), flight);
  const link::SeekReply reply = co_await remote_.ask(items.front().subject.caller, args);
  last_answer_ = runtime_.now();
  for (const Item& item : items) flights_.erase(item.subject.key(item.block));
  flight->landed.notify_all();

  uint64_t received = 0;
  found_nearby_ = 0;
  for (const link::SeekReply::Run& run : reply.runs) {
    for (const link::SeekReply::Block& block : run.blocks) {
      received += block.data.size();
      if (block.digest) found_nearby_ += kBlockSize;
    }
  }
  bytes_received_ += received;
  if (peers_ && received > 0) peers_->measure_link(bytes_received_ - received_before, runtime_.now() - flight->start);
  const bool has_progressed = received > 0;  // Then a block may be left out for lack of room.
  auto item = items.begin();
  for (size_t run = 0; run < args.runs.size(); ++run) {
    const std::vector<link::SeekReply::Block>& found = reply.runs.at(run).blocks;
    for (size_t i = 0; i * kBlockSize < args.runs[run].read.count; ++i, ++item) {
      if (i < found.size()) {
        follow(*item, found[i], reply.peers, has_progressed);
      } else {
        settle(*item, std::nullopt, DataSource::server);
      }
    }
  }
  if (received >= kBlockSize / 2) window_.complete(std::move(slot), received);
}

// Acts on the server's answer about one block. A source that fails is ruled out for this item before it asks again, so
// in the end the server sends the data itself.
void BlockLocator::follow(Item item, const link::SeekReply::Block& found, const std::vector<Address>& peers,
                          bool has_progressed) {
  if (found.data.size() == item.subject.length_of(item.block)) return deliver(item, found.data, DataSource::server);
  if (found.digest && found.holders.empty() && item.older != 0)
    return scope_.spawn(take_from_older_copy(item, *found.digest));
  if (found.digest && !found.holders.empty() && item.want != Want::data) {
    std::vector<Address> holders;
    holders.reserve(found.holders.size());
    for (const uint32_t holder : found.holders) holders.push_back(peers.at(holder));
    return scope_.spawn(take_from_peers(item, *found.digest, std::move(holders)));
  }
  if (!has_progressed && std::exchange(item.was_left_out, true)) return settle(item, std::nullopt, DataSource::server);
  ask_again(item);
}

Task<void> BlockLocator::take_from_peers(Item item, link::Digest digest, std::vector<Address> holders) {
  const link::BlockArgs wanted{item.subject.file, item.subject.version, item.block,
                               item.subject.read_of(item.block).count};
  Standing* const standing = &standing_of(item);
  const std::optional<Bytes> data = co_await peers_->fetch(wanted, digest, holders, standing);
  if (data) co_return deliver(item, *data, DataSource::peer);
  // Other clients may have failed on the same holders, and one of them may have the server's data by now. So first ask
  // for such a first-hand holder, and only after that for the data.
  item.want = item.want == Want::nearest ? Want::first_hand : Want::data;
  if (!peers_->avoids(holders.front())) item.lacker = holders.front();
  ask_again(item);
}

Task<void> BlockLocator::take_from_older_copy(Item item, link::Digest digest) {
  const Semaphore::Permit turn = co_await comparisons_.acquire();
  Bytes data = Bytes::zeros(item.subject.length_of(item.block));
  const auto matches = [&] { return link::block_digest(data.view()) == digest; };
  co_await blocks_.read_older(item.subject.file, item.block, data.writable());
  const bool is_unchanged = co_await runtime_.offload(matches);
  if (is_unchanged) co_return deliver(item, data, DataSource::older_copy);
  item.older = 0;
  ask_again(item);
}

void BlockLocator::deliver(const Item& item, const Bytes& data, DataSource source) {
  remote_.keep(item.subject.file, item.subject.version, item.block, data.view(), source);
  settle(item, data, source);
}

void BlockLocator::settle(const Item& item, std::optional<Bytes> data, DataSource source) {
  standings_.erase(item.subject.key(item.block));
  fetcher_.settle(item, std::move(data), source);
}

void BlockLocator::ask_again(Item item) {
  const Standing& standing = standing_of(item);
  if (standing.is_urgent) {
    item.subject.caller.priority = Priority::foreground;
    return scope_.spawn(seek({item}, window_.overtake(), kBlockSize));
  }
  queued_.emplace(standing.rank, item);
  if (sending_.empty()) sending_.spawn(send_queued());
}

// Takes the queued blocks for one SEEK. A call has one credential, so they are all of one user.
std::vector<BlockLocator::Item> BlockLocator::take_queued(uint64_t most) {
  std::vector<Item> items;
  for (uint64_t bytes = 0; !queued_.empty() && bytes < most && items.size() < link::kMostInBulk;
       queued_.erase(queued_.begin())) {
    const Item& next = queued_.begin()->second;
    if (!items.empty() && next.subject.caller.credential != items.front().subject.caller.credential) break;
    if (fetcher_.give_up(next)) {
      standings_.erase(next.subject.key(next.block));
    } else {
      bytes += next.subject.length_of(next.block);
      items.push_back(next);
    }
  }
  return items;
}

Task<void> BlockLocator::send_queued() {
  co_await runtime_.sleep(kGathering);
  while (!queued_.empty()) {
    const uint64_t on_link = BlockFetcher::batch_size(window_);
    Window::Slot slot = co_await window_.acquire(on_link);
    // Ask for more than the link has room for. Another client may have fetched some meanwhile, and those come as
    // digests, which take no room.
    std::vector<Item> items = take_queued(std::min(on_link + 2 * found_nearby_, BlockFetcher::kNearbyBatch));
    if (!items.empty()) scope_.spawn(seek(std::move(items), std::move(slot), on_link + kBlockSize - 1));
  }
}

bool BlockLocator::expects(const link::BlockArgs& block) const {
  const auto flight = flights_.find(key_of_block(block));
  return flight != flights_.end() && runtime_.now() - std::max(flight->second->start, last_answer_) < kStalledLink;
}

Task<void> BlockLocator::wait_while_expected(link::BlockArgs block) {
  const Instant deadline = runtime_.now() + link::BlockArgs::kLongestWait;
  while (expects(block) && runtime_.now() < deadline) {
    const std::shared_ptr<Flight> flight = flights_.at(key_of_block(block));
    const Instant stalled = std::max(flight->start, last_answer_) + kStalledLink;
    co_await runtime_.wait_for(flight->landed, std::min(stalled, deadline) - runtime_.now());
  }
}

}  // namespace tailorfs
