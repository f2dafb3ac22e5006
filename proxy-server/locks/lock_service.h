#pragma once

#include "common/async/keyed_locks.h"
#include "common/storage/key_value_store.h"
#include "proxy-server/locks/lock_manager.h"
#include "rpc/transport/channel.h"

namespace tailorfs {

// Connects the LockManager to the clients, and keeps their leases under every model.
//
// Any call on a client's connection renews its lease, and a lapse ends that connection first. So the answer to a ping
// proves to a client that it still has its locks. Each tenure is durable from before its first verdict until before its
// locks go to others, so a restarted server knows whom to wait for and whom to believe.
class LockService final : LockManager::Clients {
 public:
  struct Connection {
    std::weak_ptr<Channel> channel;
    // Ends it, so that none of its calls can begin a change any more.
    std::function<void(Error why)> end;
  };
  // What the store has of a client.
  struct Record {
    link::Tenure tenure = link::Tenure::none;
    int64_t lease = 0;  // In nanoseconds.

    static auto fields(auto& self) { return std::tie(self.tenure, self.lease); }
  };

  LockService(Runtime& runtime, KeyValueStore& store, Duration lease);

  Task<link::LockReply> serve(ClientId id, Connection connection, link::LockArgs args);
  void note_call(ClientId id, const Channel& channel);
  // The client has said goodbye. Whatever it still has stays until its lease ends.
  void leave(ClientId id);
  LockStatus status() const { return manager_.status(); }

 private:
  struct Member {
    link::Tenure tenure = link::Tenure::none;
    Instant lease_end;
    Connection connection;  // The one of its last complete report.
    std::vector<link::LockNews> untold;
    bool is_checked = false;
    bool is_away = false;
    bool is_lapsing = false;
  };

  void tell(ClientId id, const link::LockNews& news) override;
  void check_on(ClientId id) override;
  Task<link::LockReply> attach(ClientId id, Connection connection, link::LockArgs args);
  Task<void> deliver(ClientId id);
  Task<void> check(ClientId id);
  Task<void> ping(ClientId id);
  Task<void> lapse_forever();
  Task<void> lapse(ClientId id);
  void stop_awaiting(ClientId id);
  std::shared_ptr<Channel> channel_of(ClientId id) const;

  Runtime& runtime_;
  KeyValueStore& store_;
  Duration lease_;
  std::map<ClientId, Member> members_;
  std::set<ClientId> awaited_;     // Those of the last run that have not reported yet.
  KeyedLocks<ClientId> changing_;  // Held while a client's tenure begins or ends.
  LockManager manager_{*this};
  Condition changed_;
  Scope scope_;
};

}  // namespace tailorfs
