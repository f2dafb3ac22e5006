// Invalidation polling: every change goes into the buffer of each other client, which fetches it with GETINV.
#include "proxy-server/consistency/consistency.h"
#include "proxy-server/consistency/invalidation_buffer.h"
#include "proxy-server/consistency/rescan.h"

namespace tailorfs {
namespace {

// After this, and its own longest interval, a silent client's buffer is dropped.
constexpr Duration kSilenceLimit = 1h;

class Polling final : public Consistency {
 public:
  explicit Polling(const ModelContext& context) : context_(context) { scope_.spawn(rescan_forever(context, held_)); }

  void join(const link::HelloArgs& /*hello*/, const std::shared_ptr<Channel>& /*channel*/) override {
    const Instant limit = context_.runtime.now() - kSilenceLimit - terms().max_interval;
    std::erase_if(clients_, [&](const auto& client) { return client.second.polled < limit; });
  }

  void leave(ClientId id) override { clients_.erase(id); }

  Task<link::GetinvReply> poll(ClientId id, link::GetinvArgs args) override {
    Client& poller = client(id);
    poller.polled = context_.runtime.now();
    co_return poller.buffer.poll(args.applied, context_.clock.tick());
  }

  Task<void> conclude(Caller /*caller*/, Conclusion conclusion) override {
    for (const Mention& mention : conclusion.mentions) {
      // If a change has overtaken these attributes, its invalidation may have been fetched already.
      if (context_.inspector.changed_since(mention.file, mention.attributes->seen)) continue;
      mention.attributes->grant = Grant::read;
      watch(mention.file, *mention.attributes);
    }
    co_return;
  }

  void seen(const Handle& file, const Attributes* attributes) override {
    DelegationTable::Entry* entry = held_.find(file);
    if (entry != nullptr && entry->note_state(attributes)) changed(file, attributes, ClientId::none);
  }

  void changed(const Handle& file, const Attributes* attributes, ClientId by) override {
    for (auto& [id, other] : clients_) {
      if (id != by) other.buffer.add(file, context_.clock.tick());
    }
    if (attributes == nullptr) held_.erase(file);
    if (DelegationTable::Entry* entry = held_.find(file)) entry->note_state(attributes);
  }

  void report(ServerStatus& status) const override { status.held_files = held_.size(); }

 private:
  struct Client {
    InvalidationBuffer buffer;
    Instant polled;
  };

  const PollingTerms& terms() const { return context_.options.terms.polling; }

  Client& client(ClientId id) {
    return clients_.try_emplace(id, Client{{terms().buffer, context_.clock.tick()}, context_.runtime.now()})
        .first->second;
  }

  void watch(const Handle& file, const Attributes& attributes) {
    if (context_.options.rescan == kNever) return;
    if (held_.use(file, context_.runtime.now()).note_state(&attributes)) changed(file, &attributes, ClientId::none);
    if (held_.size() <= context_.options.held_files) return;
    const Handle unwatched = held_.least_recently_used()->file();
    changed(unwatched, nullptr, ClientId::none);
  }

  ModelContext context_;
  std::map<ClientId, Client> clients_;
  DelegationTable held_;  // Without holders: it only tells the rescan what to look at.
  Scope scope_;
};

}  // namespace

std::unique_ptr<Consistency> make_polling(const ModelContext& context) { return std::make_unique<Polling>(context); }

}  // namespace tailorfs
