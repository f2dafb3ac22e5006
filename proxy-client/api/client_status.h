#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/net/network.h"
#include "rpc/fs/operation_counts.h"
#include "rpc/fs/waits.h"
#include "rpc/link/session_terms.h"
#include "rpc/locks/lock_status.h"

namespace tailorfs {

struct LinkStatus {
  bool connected = false;
  std::string trouble;                // Why not.
  std::optional<SessionTerms> terms;  // Known once the server has answered.
  std::optional<Duration> round_trip;
  uint64_t connections = 0;
  std::map<std::string, uint64_t> calls;  // By procedure, since the start.
  uint64_t bytes_sent = 0;
  uint64_t bytes_received = 0;
};

// A hit is an operation that waited for no call on the link.
struct HitCount {
  uint64_t hits = 0;
  uint64_t misses = 0;
};

struct ClientWaits {
  Waits waits;
  // Unlike the cache's counts, these are of all operations, changes too.
  HitCount metadata;
  HitCount data;
};

struct PeerStatus {
  Address listen;
  uint64_t bytes_served = 0;
  uint64_t rejected_blocks = 0;  // They did not have the server's digest.
  std::vector<Address> avoided;  // Peers that have lately failed, or been slower than the server.
};

// Why locks stay on this machine.
enum class LocalLocks : uint8_t { setting, nfs_mount, old_server };

struct ClientStatus {
  ClientId id = ClientId::none;
  LinkStatus link;
  uint64_t cache_bytes = 0;
  uint64_t cache_size = 0;
  uint64_t dirty_bytes = 0;  // Never zero while a change is delayed.
  uint64_t dirty_files = 0;
  uint64_t dirty_names = 0;   // Delayed creates, removes, renames, links and changes of attributes.
  Duration dirty_age{};       // Of the oldest delayed change.
  std::string flush_trouble;  // Why delayed changes cannot be flushed, or `conflicts` cannot be counted.
  uint64_t conflicts = 0;
  uint64_t recalls = 0;
  uint64_t prefetched_bytes = 0;
  HitCount metadata;
  HitCount data;
  OperationCounts operations;  // Of the fronts.
  std::optional<ClientWaits> waits;
  std::optional<LockStatus> locks;
  std::optional<LocalLocks> local_locks;  // None if they hold across clients.
  uint64_t bytes_read = 0;
  uint64_t bytes_written = 0;
  uint64_t bytes_from_cache = 0;   // Of the reads that were hits.
  uint64_t bytes_from_server = 0;  // File contents, whoever wanted them, before compression.
  uint64_t bytes_from_peers = 0;
  uint64_t bytes_unchanged = 0;  // Kept from older copies of files that changed.
  std::optional<PeerStatus> peers;
  bool is_offline = false;  // It serves what is cached, since the server is away.
  // The model, identity and read_only that the server last gave, perhaps to an earlier run.
  std::optional<SessionTerms> last_terms;
};

}  // namespace tailorfs
