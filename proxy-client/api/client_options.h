#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "common/net/network.h"
#include "rpc/fs/types.h"

namespace tailorfs {

enum class WriteBack : uint8_t {
  none,
  data,
  all,
  until_sync,  // As `all`, but only a sync makes a change stable, and it does so at the origin.
};
enum class Prefetch : uint8_t { none, automatic, tree };
enum class Offline : uint8_t { wait, read };
enum class LockScope : uint8_t { session, local };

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
  LockScope locks = LockScope::session;
  bool read_only = false;  // It binds the fronts. What an earlier run has delayed is still sent.
  Duration retry_gap = 1s;
  std::optional<uint32_t> retry_limit;  // After so many gaps without a link, a call that waits for it fails.
  std::function<void(const AccessRecord&)> on_access;  // May be empty.
  // Whether a failed WRITE or COMMIT whose data is not kept is noted for `flush`; see FileErrors::unreported.
  bool notes_lost_writes = false;
};

}  // namespace tailorfs
