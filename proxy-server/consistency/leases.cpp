#include "proxy-server/consistency/leases.h"

namespace tailorfs {
namespace {

constexpr size_t kRevocationsKept = 65536;
// A client that stays away for this long after its lease is forgotten, and must then revalidate everything.
constexpr Duration kPatience = 1h;

std::string client_key(ClientId id) { return pack('c', id); }

}  // namespace

Leases::Leases(const ModelContext& context) : context_(context), lease_(context.options.terms.delegation.lease) {
  Duration longest{};
  for (const KeyValueStore::Entry& entry : context.store.scan("c", "", SIZE_MAX)) {
    awaited_.insert(unpack<ClientId>(std::string_view(entry.key).substr(1)).value_or(ClientId::none));
    longest = std::max(longest, Duration(unpack<int64_t>(entry.value).value_or(lease_.count())));
  }
  in_grace_ = !awaited_.empty();
  if (in_grace_) scope_.spawn(keep_grace(longest));
  scope_.spawn(lapse_forever());
}

Task<void> Leases::keep_grace(Duration longest_lease) {
  Runtime& runtime = context_.runtime;
  log::info("holding calls until {} client(s) of the last run are back, for at most {:g} s", awaited_.size(),
            to_seconds(longest_lease));
  const Instant end = runtime.now() + longest_lease;
  while (!awaited_.empty() && runtime.now() < end) co_await runtime.wait_for(changed_, end - runtime.now());
  for (const ClientId id : std::exchange(awaited_, {})) {
    const Client* client = find(id);
    if (client == nullptr || !client->listed) context_.store.erase(client_key(id));
  }
  std::ignore = co_await context_.store.sync();
  in_grace_ = false;
  changed_.notify_all();
}

Task<void> Leases::wait_out_grace() {
  while (in_grace_) {
    const WaitingFor grace(WaitCause::grace, awaited_.empty() ? 0 : static_cast<uint64_t>(*awaited_.begin()));
    co_await changed_.wait();
  }
}

bool Leases::reclaim(ClientId id) {
  changed_.notify_all();
  return awaited_.erase(id) > 0;
}

Leases::Client* Leases::find(ClientId id) {
  const auto found = clients_.find(holder_of(id));
  return found == clients_.end() ? nullptr : &found->second;
}

void Leases::join(const link::HelloArgs& hello, const std::shared_ptr<Channel>& channel) {
  if (find(hello.client) == nullptr) {
    const Holder holder{++holders_made_};
    holders_[hello.client] = holder;
    clients_.emplace(holder, Client{hello.client, {kRevocationsKept, context_.clock.tick()}, context_.runtime.now()});
  }
  Client& client = *find(hello.client);
  client.writes_back = hello.writes_back;
  client.channel = channel;
  client.greeted = context_.runtime.now();
  changed_.notify_all();
}

void Leases::leave(ClientId id) {
  clients_.erase(holder_of(id));
  holders_.erase(id);
  awaited_.erase(id);
  context_.store.erase(client_key(id));
  changed_.notify_all();
}

Task<link::GetinvReply> Leases::heartbeat(ClientId id, Timestamp applied) {
  for (bool refused = false;;) {
    Client* client = find(id);
    if (client == nullptr) break;
    client->lease_end = context_.runtime.now() + lease_;
    if (const auto greeted = std::exchange(client->greeted, std::nullopt))
      client->round_trip = context_.runtime.now() - *greeted;
    if (client->listed && context_.store.is_saved(client_key(id))) {
      client->lapsed = false;
      co_return client->revoked.poll(applied, context_.clock.tick());
    }
    changed_.notify_all();
    if (refused) {
      client->lapsed = true;  // It may have come back before `lapse_forever` could say so.
      break;
    }
    if (!std::exchange(client->listed, true)) context_.store.put(client_key(id), pack(lease_.count()));
    const Result<void> synced = co_await context_.store.sync();
    refused = !synced;
  }
  // It gets no lease, and so no grants.
  co_return link::GetinvReply{.force_invalidate = true};
}

Task<void> Leases::lapse_forever() {
  Runtime& runtime = context_.runtime;
  while (true) {
    Instant next = runtime.now() + kPatience;
    std::vector<ClientId> lapsing;
    std::vector<ClientId> forgotten;
    for (auto& [holder, client] : clients_) {
      if (client.lease_end > runtime.now()) {
        next = std::min(next, client.lease_end);
      } else if (std::exchange(client.listed, false)) {
        context_.store.erase(client_key(client.id));
        lapsing.push_back(client.id);
      } else if (client.lease_end + kPatience <= runtime.now() && client.channel.expired()) {
        forgotten.push_back(client.id);
      }
    }
    for (const ClientId id : forgotten) leave(id);
    if (lapsing.empty()) {
      co_await runtime.wait_for(changed_, next - runtime.now());
      continue;
    }

    // Off the list first: a client that may have lost a file should not reclaim it after a restart. If the disk
    // refuses, it may, and its replay then loses.
    std::ignore = co_await context_.store.sync();
    for (const ClientId id : lapsing) {
      Client* client = find(id);
      if (client == nullptr || client->listed) continue;
      log::warning("client {:016x} sent no heartbeat for {:g} s and has lost its lease", static_cast<uint64_t>(id),
                   to_seconds(lease_));
      client->lapsed = true;
      if (const auto channel = client->channel.lock()) channel->close({ETIMEDOUT, "its lease has lapsed"});
    }
    changed_.notify_all();
  }
}

// From now on every heartbeat tells the client to trust nothing, until it has acted on one. Without a heartbeat, its
// trust ends with its present lease.
Task<void> Leases::wait_out(Holder holder, Error refusal) {
  if (!holds_lease(holder)) co_return;
  Client& client = clients_.at(holder);
  refusals_.report(fmt::format("a call to client {:016x} failed: {}; its delegations end with its present lease",
                               static_cast<uint64_t>(client.id), refusal.message));
  client.revoked = {kRevocationsKept, context_.clock.tick()};
  Runtime& runtime = context_.runtime;
  for (const Instant end = client.lease_end; holds_lease(holder) && runtime.now() < end;)
    co_await runtime.wait_for(changed_, end - runtime.now());
}

Holder Leases::holder_of(ClientId id) const {
  const auto found = holders_.find(id);
  return found == holders_.end() ? Holder::none : found->second;
}

bool Leases::holds_lease(Holder holder) const { return clients_.contains(holder) && !clients_.at(holder).lapsed; }

bool Leases::writes_back(Holder holder) const { return clients_.contains(holder) && clients_.at(holder).writes_back; }

std::shared_ptr<Channel> Leases::channel_of(Holder holder) const {
  const std::shared_ptr<Channel> channel = holds_lease(holder) ? clients_.at(holder).channel.lock() : nullptr;
  return channel != nullptr && channel->is_open() ? channel : nullptr;
}

WaitingFor Leases::waiting_for(Holder holder) const {
  const ClientId id = clients_.contains(holder) ? clients_.at(holder).id : ClientId::none;
  return WaitingFor(WaitCause::other_client, static_cast<uint64_t>(id));
}

void Leases::revoke(Holder holder, const Handle& file) {
  if (const auto found = clients_.find(holder); found != clients_.end()) {
    found->second.revoked.add(file, context_.clock.tick());
  }
}

}  // namespace tailorfs
