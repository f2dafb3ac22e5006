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

struct ServerStatus {
  struct Client {
    ClientId id = ClientId::none;
    Address address;
  };

  SessionTerms terms;
  std::vector<Client> clients;                 // Those that are connected.
  std::map<std::string, uint64_t> link_calls;  // By procedure, since the start.
  OperationCounts origin_calls;
  Duration origin_wait{};  // Of the oldest call that the origin has not answered.
  std::optional<Waits> waits;
  std::optional<LockStatus> locks;
  uint64_t bytes_sent = 0;
  uint64_t bytes_received = 0;
  uint64_t held_files = 0;  // Those that clients use without asking.
  uint64_t recalls = 0;
  bool in_grace = false;  // Calls wait for the clients of the last run.
};

}  // namespace tailorfs
