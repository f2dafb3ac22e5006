#include "proxy-server/link/served_calls.h"

#include "rpc/link/link_calls.h"

namespace tailorfs {
namespace {

// A call that the server answers sooner is part of its client's round trip.
constexpr Duration kWorthTelling = 50ms;
constexpr size_t kClientsRemembered = 4096;

}  // namespace

ServerWaits::ServerWaits(Runtime& runtime, const OriginCalls& origin)
    : origin_(origin), clients_(kClientsRemembered), board_(runtime, kWorthTelling / 2) {}

void ServerWaits::note_client(ClientId id, const std::shared_ptr<Channel>& channel) {
  // The other end of a connection that has just broken has no address.
  const Address address = channel->stream().remote_address();
  clients_.put(id, {address.host.empty() ? std::nullopt : std::optional(address), channel});
}

WaitReason ServerWaits::reason_of(const Errand& call, Instant now) {
  const WaitingFor* obstacle = call.obstacle();
  // It queues for a file's lock, and no lock is held while a client is asked.
  if (obstacle == nullptr) return {origin_.longest_wait(now) >= kWorthTelling ? WaitCause::origin : WaitCause::server};
  WaitReason reason{obstacle->cause, ClientId{obstacle->whom}};
  if (const Whereabouts* client = reason.client == ClientId::none ? nullptr : clients_.find(reason.client)) {
    const std::shared_ptr<Channel> channel = client->channel.lock();
    reason.address = client->address;
    reason.is_away = channel == nullptr || !channel->is_open();
  }
  return reason;
}

class ServedCalls::Served final : public WaitBoard::Call {
 public:
  Served(ServedCalls& owner, ClientId client, uint32_t xid, uint32_t procedure, uint32_t uid)
      : Call(owner.waits_.board()), owner_(owner), client_(client), xid_(xid), procedure_(procedure), uid_(uid) {}
  ~Served() override {
    if (told_) owner_.untold_.erase(xid_);
  }

 private:
  WaitReason find_reason(Instant now) override {
    const WaitReason reason = owner_.waits_.reason_of(*this, now);
    if (reason.cause == WaitCause::other_client || reason.cause == WaitCause::grace) {
      // That takes a round trip at least. Told at once, the client counts exactly as long as we wait.
      note(reason);
      busy_since_.reset();
    } else {
      if (!busy_since_) busy_since_ = now;
      // A long call goes to and fro between the origin and our own work.
      const bool is_origin = reason.cause == WaitCause::origin;
      const bool is_news = !told_ || is_origin || told_->cause != WaitCause::origin || now - at_origin_ > kWorthTelling;
      if (is_origin) at_origin_ = now;
      if (is_news && now - *busy_since_ >= kWorthTelling) note({is_origin ? WaitCause::origin : WaitCause::server});
    }
    return reason;
  }

  WaitingCall describe() const override {
    return {.operation = std::string(link::procedure_name(procedure_)), .uid = uid_, .caller = client_};
  }

  void note(const WaitReason& reason) {
    if (reason == told_ || !owner_.channel_->features().has(link::Feature::waits)) return;
    owner_.untold_[xid_] = told_.emplace(reason);
    owner_.has_untold_.notify_all();
  }

  ServedCalls& owner_;
  ClientId client_;
  uint32_t xid_;
  uint32_t procedure_;
  uint32_t uid_;
  std::optional<WaitReason> told_;
  std::optional<Instant> busy_since_;  // Since when it waits for no client.
  Instant at_origin_;                  // When it was last seen to wait for the origin.
};

ServedCalls::ServedCalls(ServerWaits& waits, std::shared_ptr<Channel> channel)
    : waits_(waits), channel_(std::move(channel)) {
  scope_.spawn(tell_forever());
}

Task<Answer> ServedCalls::watch(ClientId client, uint32_t xid, uint32_t procedure, uint32_t uid,
                                Task<Answer> answering) {
  Served served(*this, client, xid, procedure, uid);
  co_return co_await answering;
}

Task<void> ServedCalls::tell_forever() {
  while (true) {
    while (untold_.empty()) co_await has_untold_.wait();
    Semaphore::Permit turn = co_await turns_.acquire();
    link::WaitsArgs news;
    for (; !untold_.empty() && news.calls.size() < link::kMostWaits; untold_.erase(untold_.begin()))
      news.calls.push_back({untold_.begin()->first, untold_.begin()->second});
    if (!news.calls.empty()) scope_.spawn(tell(std::move(news), std::move(turn)));
  }
}

Task<void> ServedCalls::tell(link::WaitsArgs news, Semaphore::Permit /*turn*/) {
  std::ignore = co_await link::call(channel_, news);
}

}  // namespace tailorfs
