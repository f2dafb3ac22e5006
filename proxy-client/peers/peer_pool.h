#pragma once

#include <map>

#include "proxy-client/link/link.h"
#include "rpc/sharing.h"

namespace tailorfs {

// Fetches blocks from other clients, each from the holder that should deliver it soonest. A peer that fails, lies, or
// is slower than the server is left alone for a while.
class PeerPool {
 public:
  PeerPool(Runtime& runtime, Network& network, Link& link) : runtime_(runtime), network_(network), link_(link) {}

  // Only data with that digest. A program's own read does not queue behind what is read ahead.
  Task<std::optional<Bytes>> fetch(link::BlockArgs wanted, link::Digest digest, std::vector<Address> holders,
                                   Priority priority);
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
    uint64_t samples = 0;    // Of the next two, which are running averages.
    double rate = 0;         // Bytes a second.
    Duration delay{};
    Instant avoided_until;
    bool is_slow = false;  // It is avoided for that alone.
    uint32_t strikes = 0;  // Each doubles the time for which it is avoided.
  };
  using Pointer = std::shared_ptr<Peer>;
  static constexpr uint64_t kMostInFlight = 2 * MiB;

  Pointer peer_at(const Address& address);
  // Takes it out of `holders`.
  Pointer choose(std::vector<Address>& holders, uint64_t length);
  // Gives an empty reply if the peer fails.
  Task<link::BlockReply> ask(Pointer peer, link::BlockArgs args);
  Task<void> keep_connection(Pointer peer);
  void measure(Peer& peer, uint64_t bytes, Duration took);
  void avoid(Peer& peer, std::string_view why);
  bool is_avoided(const Peer& peer) const;

  Runtime& runtime_;
  Network& network_;
  Link& link_;
  std::map<std::string, Pointer> peers_;  // By address.
  Semaphore room_{kMostInFlight};
  uint64_t rejected_blocks_ = 0;
  Scope connections_;
};

}  // namespace tailorfs
