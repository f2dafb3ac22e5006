#include "proxy-server/locks/lock_service.h"

#include "common/async/race.h"
#include "rpc/link/link_calls.h"

namespace tailorfs {
namespace {

// How long a request that should not wait does so for a client that does not answer.
constexpr Duration kPatienceForHolder = 2s;
constexpr Duration kPauseBetweenChecks = 1s;

std::string tenure_key(ClientId id) { return pack('L', id); }

}  // namespace

LockService::LockService(Runtime& runtime, KeyValueStore& store, Duration lease)
    : runtime_(runtime), store_(store), lease_(lease + 2 * (lease / link::kRenewalsInLease)) {
  for (const KeyValueStore::Entry& entry : store.scan("L", "", SIZE_MAX)) {
    const ClientId id = unpack<ClientId>(std::string_view(entry.key).substr(1)).value_or(ClientId::none);
    const Record record = unpack<Record>(entry.value).value_or(Record());
    members_[id] = {record.tenure, runtime.now() + Duration(record.lease)};
    awaited_.insert(id);
  }
  if (!awaited_.empty()) log::info("granting no lock until {} client(s) of the last run are back", awaited_.size());
  manager_.set_grace(!awaited_.empty());
  scope_.spawn(lapse_forever());
}

std::shared_ptr<Channel> LockService::channel_of(ClientId id) const {
  const auto found = members_.find(id);
  const std::shared_ptr<Channel> channel = found == members_.end() ? nullptr : found->second.connection.channel.lock();
  return channel != nullptr && channel->is_open() ? channel : nullptr;
}

Task<link::LockReply> LockService::serve(ClientId id, Connection connection, link::LockArgs args) {
  if (args.is_complete) co_return co_await attach(id, std::move(connection), std::move(args));
  const std::shared_ptr<Channel> channel = channel_of(id);
  if (channel == nullptr || channel != connection.channel.lock()) co_return link::LockReply();
  if (!manager_.take(id, args.files)) connection.end({ENOLCK, "it has reported too many locks"});
  co_return link::LockReply{members_.at(id).tenure};
}

Task<link::LockReply> LockService::attach(ClientId id, Connection connection, link::LockArgs args) {
  const std::shared_ptr<Channel> channel = connection.channel.lock();
  const auto alone = co_await changing_.exclusive(id);
  if (!channel->is_open()) co_return link::LockReply();
  link::LockReply reply{args.tenure};
  const bool continues = members_.contains(id) && members_.at(id).tenure == args.tenure;
  if (!continues) reply.tenure = link::Tenure{runtime_.random() | 1};
  if (const std::string record = pack(Record{reply.tenure, lease_.count()}); store_.get(tenure_key(id)) != record) {
    store_.put(tenure_key(id), record);
    co_await store_.sync_at_any_cost();
  }
  if (!continues) {
    // Until the others are back, nobody can say who has these files now.
    if (std::ranges::any_of(args.files, &link::LockReport::has_holdings)) {
      stop_awaiting(id);
      while (!awaited_.empty()) co_await changed_.wait();
    }
    for (link::LockReport& report : args.files) {
      report.is_leaving = report.has_holdings();
      report.right = 0;
      report.held.clear();
      if (report.is_leaving && manager_.has_other_holder(report.file, id)) reply.taken.push_back(report.file);
    }
  }

  Member& member = members_[id];
  member.tenure = reply.tenure;
  member.lease_end = runtime_.now() + lease_;
  member.connection = connection;
  member.untold.clear();
  if (!manager_.take_complete(id, args.files)) connection.end({ENOLCK, "it has reported too many locks"});
  note_call(id, *channel);
  stop_awaiting(id);
  changed_.notify_all();
  co_return reply;
}

void LockService::note_call(ClientId id, const Channel& channel) {
  if (members_.empty() || channel_of(id).get() != &channel) return;
  Member& member = members_.at(id);
  member.lease_end = runtime_.now() + lease_;
  if (std::exchange(member.is_away, false)) manager_.set_away(id, false);
}

void LockService::leave(ClientId id) {
  const auto found = members_.find(id);
  if (found == members_.end() || manager_.has(id) || awaited_.contains(id)) return;
  found->second.connection = {};
  found->second.lease_end = runtime_.now();
  changed_.notify_all();
}

void LockService::stop_awaiting(ClientId id) {
  if (awaited_.erase(id) == 0 || !awaited_.empty()) return;
  manager_.set_grace(false);
  changed_.notify_all();
}

// Without a connection, the client's next complete report brings the news again.
void LockService::tell(ClientId id, const link::LockNews& news) {
  if (channel_of(id) == nullptr) return;
  std::vector<link::LockNews>& untold = members_.at(id).untold;
  untold.push_back(news);
  if (untold.size() % link::kHandlesPerMessage == 1) scope_.spawn(deliver(id));
}

Task<void> LockService::deliver(ClientId id) {
  co_await runtime_.sleep(0s);  // The other news of the same report goes along.
  const std::shared_ptr<Channel> channel = channel_of(id);
  if (channel == nullptr || members_.at(id).untold.empty()) co_return;
  std::vector<link::LockNews>& untold = members_.at(id).untold;
  const auto end = untold.begin() + std::min<ssize_t>(std::ssize(untold), link::kHandlesPerMessage);
  const link::VerdictsArgs args{{untold.begin(), end}};
  untold.erase(untold.begin(), end);
  const Result<link::Empty> answer = co_await link::call(channel, args);
  if (!answer) channel->close(answer.error());
}

void LockService::check_on(ClientId id) {
  if (!std::exchange(members_.at(id).is_checked, true)) scope_.spawn(check(id));
}

// It ends with a review of the client's files, which starts it again if a request is still held up.
Task<void> LockService::check(ClientId id) {
  co_await runtime_.sleep(kPauseBetweenChecks);
  const bool answers = co_await ends_before(ping(id), runtime_.sleep(kPatienceForHolder));
  const auto found = members_.find(id);
  if (found == members_.end()) co_return;
  found->second.is_checked = false;
  found->second.is_away = !answers;
  manager_.set_away(id, !answers);
}

Task<void> LockService::ping(ClientId id) {
  while (true) {
    if (const std::shared_ptr<Channel> channel = channel_of(id)) {
      const Result<Bytes> answer = co_await channel->call(link::kPing, Payload());
      if (answer) co_return;
    }
    co_await changed_.wait();
  }
}

Task<void> LockService::lapse_forever() {
  while (true) {
    Instant next = Instant::max();
    std::vector<ClientId> lapsing;
    for (auto& [id, member] : members_) {
      if (member.lease_end > runtime_.now()) {
        next = std::min(next, member.lease_end);
      } else if (!std::exchange(member.is_lapsing, true)) {
        lapsing.push_back(id);
      }
    }
    for (const ClientId id : lapsing) scope_.spawn(lapse(id));
    if (next == Instant::max()) {
      co_await changed_.wait();
    } else {
      co_await runtime_.wait_for(changed_, next - runtime_.now());
    }
  }
}

Task<void> LockService::lapse(ClientId id) {
  const auto alone = co_await changing_.exclusive(id);
  Member& member = members_.at(id);
  if (member.lease_end > runtime_.now()) {
    member.is_lapsing = false;
    changed_.notify_all();
    co_return;
  }
  const Connection connection = std::exchange(member.connection, {});
  if (manager_.has(id)) {
    log::warning("client {:016x} was silent for {:g} s and has lost its locks", static_cast<uint64_t>(id),
                 to_seconds(lease_));
    if (connection.end) connection.end({ETIMEDOUT, "its lease has lapsed"});
  }
  store_.erase(tenure_key(id));
  co_await store_.sync_at_any_cost();
  manager_.drop(id);
  members_.erase(id);
  stop_awaiting(id);
}

}  // namespace tailorfs
