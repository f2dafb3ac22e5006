#pragma once

#include <map>

#include "proxy-client/fetch/walk_context.h"
#include "proxy-client/peers/peer_pool.h"

namespace tailorfs {

// Gets each block from the nearest place that has it: an older copy in the cache, a peer, or the server. The server is
// always asked first, as it would be without peers. It checks the caller's access, and gives the data or its digest.
class BlockLocator final : public BlockFetcher::Supplier {
 public:
  explicit BlockLocator(const WalkContext& cache);

  // Until this is called, the only nearby source is older copies in the cache. The pool lives as long as this object.
  const PeerPool& use_peers(Network& network, Link& link) { return peers_.emplace(runtime_, network, link); }

  bool may_find_nearby(const Handle& file, uint64_t block) override;
  void supply(std::vector<BlockFetcher::Wanted> blocks, Window::Slot slot, uint64_t room) override;
  void hurry(const std::string& key) override;

  // Whether the server has been asked for the block, over a link that is delivering. A block that this client expects
  // from a peer does not count, so that peers never wait for each other in a circle.
  bool expects(const link::BlockArgs& block) const;
  Task<void> wait_while_expected(link::BlockArgs block);

 private:
  using Want = link::SeekArgs::Want;
  struct Item : BlockFetcher::Wanted {
    Want want = Want::nearest;
    uint64_t older = 0;             // The checksum of an older copy that is yet to be tried.
    std::optional<Address> lacker;  // A peer that the server named as a holder, but that did not have the block.
    bool was_left_out = false;      // A reply has left it out, though that reply had no other data to fill its room.
  };
  // The urgency and place in the queue of a block that is still being sought.
  struct Standing : PeerPool::Urgency {
    uint64_t rank = 0;  // Its place in the queue, however often it returns there.
  };
  struct Flight {
    Instant start;
    Condition landed;
  };
  static constexpr size_t kParallelComparisons = 16;

  link::SeekArgs call_for(const std::vector<Item>& items) const;
  Task<void> seek(std::vector<Item> items, Window::Slot slot, uint64_t room);
  void follow(Item item, const link::SeekReply::Block& found, const std::vector<Address>& peers, bool has_progressed);
  Task<void> take_from_peers(Item item, link::Digest digest, std::vector<Address> holders);
  Task<void> take_from_older_copy(Item item, link::Digest digest);
  void deliver(const Item& item, const Bytes& data, DataSource source);
  void settle(const Item& item, std::optional<Bytes> data, DataSource source);
  Standing& standing_of(const Item& item) { return standings_.at(item.subject.key(item.block)); }
  void ask_again(Item item);
  std::vector<Item> take_queued(uint64_t most);
  Task<void> send_queued();

  Runtime& runtime_;
  Remote& remote_;
  BlockCache& blocks_;
  BlockFetcher& fetcher_;
  Window& window_;
  std::optional<PeerPool> peers_;
  std::unordered_map<std::string, std::shared_ptr<Flight>> flights_;  // By block.
  Instant last_answer_;
  uint64_t bytes_received_ = 0;                          // Of data from the server.
  std::unordered_map<std::string, Standing> standings_;  // By block.
  uint64_t ranks_ = 0;
  std::map<uint64_t, Item> queued_;  // By rank. They wait for room on the link.
  uint64_t found_nearby_ = 0;        // Bytes for which the last reply gave a digest in place of data.
  Semaphore comparisons_{kParallelComparisons};
  Scope sending_;
  Scope scope_;
};

}  // namespace tailorfs
