#pragma once

#include <map>

#include "proxy-client/link/link.h"
#include "rpc/link/sharing.h"

namespace tailorfs {

// Fetches blocks from other clients, each from the holder that should deliver it soonest. A peer that fails, lies, or
// is slower than the server is left alone for a while.
class PeerPool {
 public:
  PeerPool(Runtime& runtime, Network& network, Link& link) : runtime_(runtime), network_(network), link_(link) {}

  // Whether a program waits for a block. If so, it does not queue behind what is read ahead.
  struct Urgency {
    bool is_urgent = false;
    Condition changed;
  };

  // Tries the holders in turn. Returns nothing unless one of them sends data with that digest.
  Task<std::optional<Bytes>> fetch(link::BlockArgs wanted, link::Digest digest, std::vector<Address> holders,
                                   Urgency* urgency);
  // So many bytes of data have come from the server in the time that one call took.
  void measure_link(uint64_t bytes, Duration took);
  bool avoids(const Address& address) { return is_avoided(*peer_at(address)); }
  // Those that are left alone now.
  std::vector<Address> avoided() const;
  void report(PeerStatus& status) const;

 private:
  struct Peer {
    Address address;
    std::shared_ptr<Channel> channel;
    std::optional<Instant> connecting_since;
    Condition connection_changed;
    Instant last_used;
    uint64_t in_flight = 0;  // Bytes.
    uint64_t samples = 0;    // How many measurements are in `rate` and `delay`, which are running averages.
    double rate = 0;         // Bytes a second.
    Duration delay{};
    Instant avoided_until;
    bool is_slow = false;  // It is avoided for that alone.
    uint32_t strikes = 0;  // Each doubles the time for which it is avoided.
  };
  using Pointer = std::shared_ptr<Peer>;
  static constexpr uint64_t kMostInFlight = 2 * MiB;

  Pointer peer_at(const Address& address);
  // Picks the holder that should deliver soonest, and removes it from `holders`.
  Pointer choose(std::vector<Address>& holders, uint64_t length);
  // Gives an empty reply if the peer fails.
  Task<link::BlockReply> ask(Pointer peer, link::BlockArgs args);
  Task<Semaphore::Permit> find_room(uint64_t bytes, Urgency* urgency);
  // For a block that is on its way to the peer. Gives up once this client's own link would have been much faster.
  Task<link::BlockReply> wait_at(Pointer peer, link::BlockArgs args);
  bool may_try_link(uint64_t bytes);
  Task<void> keep_connection(Pointer peer);
  void measure(Peer& peer, uint64_t bytes, Duration took);
  void avoid(Peer& peer, std::string_view why);
  bool is_avoided(const Peer& peer) const;

  Runtime& runtime_;
  Network& network_;
  Link& link_;
  std::map<std::string, Pointer> peers_;  // By address.
  Semaphore room_{kMostInFlight};
  uint64_t awaited_ = 0;             // Bytes that are on their way to peers.
  std::optional<double> link_pace_;  // Seconds a byte, beyond the round trip.
  Instant trial_end_;
  uint64_t bytes_on_trial_ = 0;
  uint64_t rejected_blocks_ = 0;
  Scope connections_;
};

}  // namespace tailorfs
