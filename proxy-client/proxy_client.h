#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "common/disk.h"
#include "common/network.h"
#include "proxy-client/client_file_system.h"
#include "rpc/operation_counts.h"
#include "rpc/session_terms.h"

namespace tailorfs {

enum class WriteBack : uint8_t { none, data, all };
enum class Prefetch : uint8_t { none, automatic, tree };
enum class Offline : uint8_t { wait, read };

// One call of a front, once it is answered.
struct AccessRecord {
  std::string_view operation;
  uint32_t uid = 0;
  std::vector<std::string> paths;  // From the top of the export, as far as the cache knows them.
  Status status = Status::ok;
  uint64_t bytes = 0;
  Duration time{};
};

struct PeerOptions {
  Address listen{"0.0.0.0", 7050};
  std::optional<Address> advertise;  // Where the others reach `listen`. Port 0 stands for the one that was bound.
};

struct ClientOptions {
  Address server;
  uint64_t cache_size = 10 * GiB;
  WriteBack write_back = WriteBack::none;  // It has no effect under close-to-open.
  Duration flush_after = 30s;
  Prefetch prefetch = Prefetch::automatic;
  std::optional<PeerOptions> peers;  // Without them it neither serves nor asks other clients.
  Offline offline = Offline::wait;
  Duration retry_gap = 1s;
  std::optional<uint32_t> retry_limit;  // After so many gaps without a link, a call that waits for it fails.
  std::function<void(const AccessRecord&)> on_access;  // May be empty.
  // Hears of a WRITE or COMMIT that failed, and whose data the client has not kept. May be empty.
  std::function<void(const std::string& path, Status)> on_lost_write;
};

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

// The totals grow for as long as the walk finds more.
struct WarmProgress {
  uint64_t directories = 0;
  uint64_t files_found = 0;
  uint64_t bytes_found = 0;
  uint64_t files_done = 0;  // Their content is cached, or was already.
  uint64_t bytes_done = 0;
  uint64_t refused = 0;  // Files and directories that the caller may not read.
};

struct WarmRequest {
  Credential credential;
  std::vector<std::string> paths;  // From the top of the export. Symlinks are not followed.
  bool contents = true;
};

struct PeerStatus {
  Address listen;
  uint64_t bytes_served = 0;
  uint64_t rejected_blocks = 0;  // They did not have the server's digest.
  std::vector<Address> avoided;  // Peers that have lately failed, or been slower than the server.
};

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

// The cache and its link to the proxy server, without a front. Destroying it is as safe as a crash, once the calls
// on `files` have ended or been cancelled.
class ProxyClient {
 public:
  // Opens the cache on `disk`, and starts to connect. `network` must do the authentication; see rpc/tls.h. The three
  // must outlive the client.
  static Task<Result<std::unique_ptr<ProxyClient>>> start(Runtime& runtime, Disk& disk, Network& network,
                                                          ClientOptions options);
  virtual ~ProxyClient() = default;

  virtual ClientFileSystem& files() = 0;
  virtual ClientId id() const = 0;

  // Waits for the outcome of the current attempt to connect, if there is no connection. The client goes on trying
  // after a failure. Trying again cannot mend EKEYREJECTED (another key or session) or EPROTO (another protocol).
  virtual Task<Result<SessionTerms>> connected() = 0;
  // Waits until the connection that works now, if any, has ended.
  virtual Task<void> disconnected() = 0;
  // Caches the trees and files at the paths, and keeps `progress` up to date meanwhile. Fails if a path is missing, if
  // the caller may not read some part, or if it all does not fit in the cache.
  virtual Task<Result<void>> warm(WarmRequest request, WarmProgress* progress) = 0;
  // Forgets the clean data and metadata at and below `path`, which is from the top of the export. It needs no link.
  virtual Task<void> invalidate(std::string path) = 0;
  // Waits until every change that was delayed before the call is committed at the origin. Fails if the origin refuses
  // one, or while there are conflicts.
  virtual Task<Result<void>> flush() = 0;
  // Saves the cache's newest entries and the journal. If nothing is delayed, it also gives up all delegations, so that
  // nobody waits for the lease. Call it before a planned stop.
  virtual Task<void> save() = 0;
  virtual ClientStatus status() const = 0;
};

struct Probe {
  SessionTerms terms;
  Duration round_trip{};
};

// Connects once, without a cache and without joining the session.
Task<Result<Probe>> probe_server(Runtime& runtime, Network& network, Address server);

}  // namespace tailorfs
