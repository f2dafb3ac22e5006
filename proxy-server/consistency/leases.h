#pragma once

#include <map>
#include <set>

#include "proxy-server/consistency/consistency.h"
#include "proxy-server/consistency/delegation_table.h"
#include "proxy-server/consistency/invalidation_buffer.h"
#include "rpc/link/link_calls.h"

namespace tailorfs {

// The clients of a delegation session, and how to reach them.
//
// A client is on the durable list for as long as its lease runs, so a restarted server knows whom to wait for. One
// whose lease has lapsed trusts nothing until its next heartbeat is answered. So its delegations are taken without
// waiting, and only when they are in the way; that heartbeat's answer says which.
class Leases {
 public:
  explicit Leases(const ModelContext& context);

  void join(const link::HelloArgs& hello, const std::shared_ptr<Channel>& channel);
  void leave(ClientId id);
  Task<link::GetinvReply> heartbeat(ClientId id, Timestamp applied);

  // After a restart, nothing is served until every client of the last run has reclaimed or lost its lease.
  bool in_grace() const { return in_grace_; }
  Task<void> wait_out_grace();
  // Whether the client's claims count.
  bool reclaim(ClientId id);

  Holder holder_of(ClientId id) const;
  bool holds_lease(Holder holder) const;
  bool has_left(Holder holder) const { return !clients_.contains(holder); }
  bool writes_back(Holder holder) const;
  // Null unless it holds a lease, and is connected as far as we know.
  std::shared_ptr<Channel> channel_of(Holder holder) const;
  // Of a client that holds a lease: the time between its last HELLO and the heartbeat that follows at once.
  Duration round_trip(Holder holder) const { return clients_.at(holder).round_trip; }
  // Keep it while a call waits for that holder, so that the status names it.
  WaitingFor waiting_for(Holder holder) const;

  // Calls until it gets an answer, or the client trusts nothing from before: its lease has lapsed, or it has refused
  // the call and been waited out. In that case, call `revoke` before you wait again.
  template <class Args>
  Task<std::optional<typename Args::Reply>> call_back(Holder holder, Args args) {
    if (holds_lease(holder)) ++callbacks_[Args::kProcedure];
    const WaitingFor waiting = waiting_for(holder);
    while (holds_lease(holder)) {
      const std::shared_ptr<Channel> channel = clients_.at(holder).channel.lock();
      if (channel == nullptr || !channel->is_open()) {
        co_await changed_.wait();
        continue;
      }
      Result<typename Args::Reply> reply = co_await link::call(channel, args);
      if (reply) co_return std::move(*reply);
      if (reply.error().code == ECONNRESET) continue;
      co_await wait_out(holder, reply.error());
      break;
    }
    co_return std::nullopt;
  }
  void revoke(Holder holder, const Handle& file);
  // By procedure, without resends.
  const std::map<uint32_t, uint64_t>& callbacks() const { return callbacks_; }

 private:
  struct Client {
    ClientId id;
    InvalidationBuffer revoked;
    Instant lease_end;
    bool listed = false;  // In the store, though perhaps not synced.
    bool lapsed = true;   // A client starts without a lease.
    bool writes_back = false;
    std::weak_ptr<Channel> channel;
    std::optional<Instant> greeted;  // Until the next heartbeat.
    Duration round_trip{};
  };

  Task<void> wait_out(Holder holder, Error refusal);
  Task<void> keep_grace(Duration longest_lease);
  Task<void> lapse_forever();
  Client* find(ClientId id);

  ModelContext context_;
  Duration lease_;
  std::map<Holder, Client> clients_;
  std::map<ClientId, Holder> holders_;
  std::map<uint32_t, uint64_t> callbacks_;
  uint32_t holders_made_ = 0;
  bool in_grace_ = false;
  std::set<ClientId> awaited_;
  log::Trouble refusals_;
  Condition changed_;
  Scope scope_;
};

}  // namespace tailorfs
