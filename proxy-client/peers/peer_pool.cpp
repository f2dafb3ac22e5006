#include "proxy-client/peers/peer_pool.h"

#include "common/async/announce.h"
#include "common/base/planted_bug.h"

namespace tailorfs {
namespace {

constexpr Duration kPeerSilence = 1s;   // To connect, or to show a sign of life.
constexpr Duration kPeerPatience = 3s;  // To deliver a block.
constexpr Duration kPeerIdle = 30s;
constexpr Duration kFirstAvoidance = 5s;
constexpr uint32_t kMostStrikes = 6;
// A peer may take this much longer than two round trips to the server before it counts as slow. That delay is a fair
// price for sparing the link.
constexpr Duration kHarmlessDelay = 250ms;
constexpr Duration kLastTry = 1500ms;  // Once holders have taken so long to fail, no further one is tried.
constexpr uint64_t kTellingSamples = 4;
constexpr double kAssumedPeerRate = 10e6;
constexpr uint64_t kLeastInFlight = 8 * KiB;
constexpr size_t kMostPeers = 256;
// How long to wait, beyond three round trips, for a peer that is still fetching a block.
constexpr Duration kHarmlessWait = 500ms;
constexpr Duration kSecondThoughts = 100ms;
constexpr Duration kLinkTrial = 2s;
// The most that is assumed to queue on a peer's link. Only a fast link has a larger window, and it empties that in a
// round trip or two.
constexpr uint64_t kLongestQueue = MiB;
constexpr uint64_t kTellingBytes = 16 * KiB;

Task<void> run_peer_channel(std::shared_ptr<Channel> channel) { co_await channel->run(nullptr); }

}  // namespace

PeerPool::Pointer PeerPool::peer_at(const Address& address) {
  const std::string name = address.to_string();
  if (const auto known = peers_.find(name); known != peers_.end()) return known->second;
  if (peers_.size() >= kMostPeers)
    peers_.erase(std::ranges::min_element(peers_, {}, [](const auto& each) { return each.second->last_used; }));
  const Pointer peer = std::make_shared<Peer>();
  peer->address = address;
  return peers_[name] = peer;
}

PeerPool::Pointer PeerPool::choose(std::vector<Address>& holders, uint64_t length) {
  std::erase_if(holders, [this](const Address& holder) { return avoids(holder); });
  if (holders.empty()) return nullptr;
  const auto best = std::ranges::min_element(holders, {}, [&](const Address& holder) {
    const Pointer peer = peer_at(holder);
    // One block goes to a peer of unknown speed, to measure it.
    if (peer->samples == 0) return static_cast<double>(peer->in_flight) / kAssumedPeerRate;
    return static_cast<double>(peer->in_flight + length) / peer->rate;
  });
  const Pointer chosen = peer_at(*best);
  holders.erase(best);
  return chosen;
}

Task<std::optional<Bytes>> PeerPool::fetch(link::BlockArgs wanted, link::Digest digest, std::vector<Address> holders,
                                           Urgency* urgency) {
  // Only the first holder gets the data from the server, so only it is worth waiting for. The other holders were
  // referred to peers, as we are.
  const Address served_by_server = holders.at(0);
  for (Duration wasted{}; !holders.empty() && wasted < kLastTry;) {
    Semaphore::Permit room = co_await find_room(std::max<uint64_t>(wanted.length, kLeastInFlight), urgency);
    const Instant start = runtime_.now();
    const Pointer peer = choose(holders, wanted.length);
    if (peer == nullptr) break;
    link::BlockReply reply = co_await ask(peer, wanted);
    room = {};
    // This waits for the peer's link to the server. So it holds no room, and does not count against the peer's speed.
    if (reply.is_coming && peer->address == served_by_server) reply = co_await wait_at(peer, wanted);
    wasted += runtime_.now() - start;
    if (reply.data.empty()) continue;

    const auto matches = [&] { return link::block_digest(reply.data.view()) == digest; };
    const bool is_right = co_await runtime_.offload(matches);
    if (is_right || planted_bug == Bug::unchecked_peer_block) co_return reply.data;
    ++rejected_blocks_;
    avoid(*peer, "it sent a block that is not the server's");
  }
  co_return std::nullopt;
}

Task<Semaphore::Permit> PeerPool::find_room(uint64_t bytes, Urgency* urgency) {
  std::optional<Semaphore::Permit> room;
  Scope queueing;
  if (!urgency->is_urgent) queueing.spawn(announce_result(room_.acquire(bytes), &room, &urgency->changed));
  while (!room && !urgency->is_urgent) co_await urgency->changed.wait();
  co_return std::move(room).value_or(Semaphore::Permit());
}

Task<link::BlockReply> PeerPool::wait_at(Pointer peer, link::BlockArgs args) {
  args.waits = true;
  uint64_t queued = awaited_ += args.length;
  const Instant due = runtime_.now() + kHarmlessWait + 3 * link_.status().round_trip.value_or(0s);
  std::optional<link::BlockReply> reply;
  Condition answered;
  Scope asking;
  asking.spawn(announce_result(ask(peer, args), &reply, &answered));
  while (!reply && !is_avoided(*peer)) {
    queued = std::min(std::max(queued, awaited_), kLongestQueue);
    if (to_seconds(runtime_.now() - due) > 2 * static_cast<double>(queued) * link_pace_.value_or(0)) {
      if (link_pace_ || queued < kTellingBytes) avoid(*peer, "its link is slower than this client's");
      if (is_avoided(*peer) || may_try_link(args.length)) break;
    }
    co_await runtime_.wait_for(answered, kSecondThoughts);
  }
  awaited_ -= args.length;
  co_return reply.value_or(link::BlockReply());
}

// A peer is late with a block, and we do not know whether our own link is any faster. This lets a block or so be
// fetched from the server, although it is on its way to the peer, to measure that.
bool PeerPool::may_try_link(uint64_t bytes) {
  if (runtime_.now() >= trial_end_) {
    trial_end_ = runtime_.now() + kLinkTrial;
    bytes_on_trial_ = 0;
  }
  if (bytes_on_trial_ >= 2 * kTellingBytes) return false;
  bytes_on_trial_ += bytes;
  return true;
}

void PeerPool::measure_link(uint64_t bytes, Duration took) {
  if (bytes < kTellingBytes) return;
  const Duration sending = std::max<Duration>(took - link_.status().round_trip.value_or(0s), 0s);
  const double pace = to_seconds(sending) / static_cast<double>(bytes);
  link_pace_ = (link_pace_.value_or(pace) + pace) / 2;
}

Task<link::BlockReply> PeerPool::ask(Pointer peer, link::BlockArgs args) {
  const uint64_t weight = args.waits ? 0 : args.length;
  peer->in_flight += weight;
  peer->last_used = runtime_.now();
  const uint64_t queued = peer->in_flight;
  const auto is_connected = [&] { return peer->channel != nullptr && peer->channel->is_open(); };
  if (!is_connected() && !peer->connecting_since) connections_.spawn(keep_connection(peer));
  while (peer->connecting_since && !is_avoided(*peer)) {
    const Duration left = *peer->connecting_since + kPeerSilence - runtime_.now();
    if (left > 0s) {
      co_await runtime_.wait_for(peer->connection_changed, left);
    } else {
      avoid(*peer, "it does not answer");
    }
  }

  link::BlockReply answer;
  if (is_connected()) {
    const std::shared_ptr<Channel> channel = peer->channel;
    const Instant start = runtime_.now();
    const auto impatience = runtime_.after(kPeerPatience + (args.waits ? link::BlockArgs::kLongestWait : 0s),
                                           [&] { channel->close({ETIMEDOUT, "it is too slow"}); });
    const Result<link::BlockReply> reply = co_await link::call(channel, args);
    if (reply) answer = *reply;
    if (!reply) avoid(*peer, reply.error().message);
    if (!answer.data.empty() && !args.waits) measure(*peer, queued, runtime_.now() - start);
  }
  peer->in_flight -= weight;
  co_return answer;
}

Task<void> PeerPool::keep_connection(Pointer peer) {
  peer->connecting_since = runtime_.now();
  Result<std::unique_ptr<Stream>> stream = co_await network_.connect(peer->address, SourcePort::any);
  peer->connecting_since.reset();
  peer->connection_changed.notify_all();
  if (!stream) co_return avoid(*peer, stream.error().message);

  const auto channel = std::make_shared<Channel>(runtime_, std::move(*stream));
  peer->channel = channel;
  Scope beside;
  beside.spawn(run_peer_channel(channel));
  beside.spawn(channel->watch(link::kPing, kPeerSilence));
  while (channel->is_open() && runtime_.now() - peer->last_used < kPeerIdle) co_await runtime_.sleep(kPeerSilence);
  channel->close({ESHUTDOWN, "it is not needed"});
  if (peer->channel == channel) peer->channel.reset();
}

// `bytes` were in flight when the call began, so by its end they have all arrived.
void PeerPool::measure(Peer& peer, uint64_t bytes, Duration took) {
  if (is_avoided(peer)) return;
  peer.avoided_until = {};
  const auto share = static_cast<int>(std::min(++peer.samples, kTellingSamples));
  peer.rate += (static_cast<double>(bytes) / to_seconds(std::max<Duration>(took, 1us)) - peer.rate) / share;
  peer.delay += (took - peer.delay) / share;
  if (peer.samples < kTellingSamples) return;

  // If the link's rate is not known yet, assume that it is faster. Avoiding the peer then fills the link, which
  // measures it.
  const bool is_slower = peer.delay > kHarmlessDelay &&
                         peer.delay > kHarmlessDelay + 2 * link_.status().round_trip.value_or(0s) &&
                         peer.rate < link_.downstream().rate().value_or(2 * peer.rate);
  if (is_slower) avoid(peer, "it is slower than the server");
  peer.is_slow = is_slower;
  if (peer.samples > kMostInFlight / kBlockSize) peer.strikes = 0;
}

// A slow peer is good enough again as soon as the link proves slower still.
bool PeerPool::is_avoided(const Peer& peer) const {
  if (peer.is_slow && link_.downstream().rate().value_or(2 * peer.rate) < peer.rate) return false;
  return peer.avoided_until > runtime_.now();
}

void PeerPool::avoid(Peer& peer, std::string_view why) {
  if (is_avoided(peer)) return;
  const Duration pause = kFirstAvoidance * (1 << peer.strikes);
  peer.strikes = std::min(peer.strikes + 1, kMostStrikes);
  peer.avoided_until = runtime_.now() + pause;
  peer.is_slow = false;
  peer.samples = 0;
  peer.connection_changed.notify_all();
  log::info("leaving peer {} alone for {:g} s: {}", peer.address.to_string(), to_seconds(pause), why);
}

std::vector<Address> PeerPool::avoided() const {
  std::vector<Address> addresses;
  for (const auto& [name, peer] : peers_) {
    if (is_avoided(*peer) && addresses.size() < link::kMostAvoided) addresses.push_back(peer->address);
  }
  return addresses;
}

void PeerPool::report(PeerStatus& status) const {
  status.avoided = avoided();
  status.rejected_blocks = rejected_blocks_;
}

}  // namespace tailorfs
