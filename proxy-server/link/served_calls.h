#pragma once

#include <map>

#include "common/base/lru.h"
#include "proxy-server/origin/guarded_origin.h"
#include "rpc/link/wait_board.h"
#include "rpc/transport/channel.h"

namespace tailorfs {

// What the calls of all clients wait for.
class ServerWaits {
 public:
  ServerWaits(Runtime& runtime, const OriginCalls& origin);

  void note_client(ClientId id, const std::shared_ptr<Channel>& channel);
  WaitReason reason_of(const Errand& call, Instant now);
  WaitBoard& board() { return board_; }
  Waits report() const { return board_.report(); }

 private:
  struct Whereabouts {
    std::optional<Address> address;
    std::weak_ptr<Channel> channel;
  };

  const OriginCalls& origin_;
  Lru<ClientId, Whereabouts> clients_;
  WaitBoard board_;
};

// Puts the calls of one connection on the board, and sends WAITS to tell its client what holds them up.
class ServedCalls {
 public:
  ServedCalls(ServerWaits& waits, std::shared_ptr<Channel> channel);

  // Gives what `answering` gives.
  Task<Answer> watch(ClientId client, uint32_t xid, uint32_t procedure, uint32_t uid, Task<Answer> answering);

 private:
  class Served;

  Task<void> tell_forever();
  Task<void> tell(link::WaitsArgs news, Semaphore::Permit turn);

  ServerWaits& waits_;
  std::shared_ptr<Channel> channel_;
  std::map<uint32_t, WaitReason> untold_;  // By xid, and only of calls that still wait.
  Condition has_untold_;
  Semaphore turns_{16};  // For a client that has stopped answering.
  Scope scope_;
};

}  // namespace tailorfs
