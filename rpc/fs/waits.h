#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "common/net/network.h"
#include "rpc/fs/types.h"

// What a proxy reports of the calls that wait in it. Causes stand here by name, since a newer proxy may have more.
namespace tailorfs {

struct WaitTotal {
  uint64_t calls = 0;
  Duration time{};  // In which at least one call waited for this cause.
};

struct WaitingCall {
  std::string operation;
  uint32_t uid = 0;
  std::optional<std::string> path;  // Only on a client.
  std::optional<ClientId> caller;   // Only on the server.
  Duration time{};
  std::string cause;
  std::string waits_for;           // In words.
  std::optional<ClientId> client;  // The one that it waits for.
  std::optional<Address> address;  // Of that client.

  // Such as "READ of /a/b" or "READ of client 00000000000000ab".
  std::string name() const;
};

struct Waits {
  static constexpr size_t kMostListed = 100;

  std::map<std::string, WaitTotal> causes;
  uint64_t waiting = 0;
  std::vector<WaitingCall> calls;  // Those that have waited longest.
};

}  // namespace tailorfs
