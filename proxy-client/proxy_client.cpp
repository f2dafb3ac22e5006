#include "proxy-client/proxy_client.h"

#include <cerrno>
#include <filesystem>

#include "proxy-client/cache/cache_store.h"
#include "proxy-client/fetch/warm.h"
#include "proxy-client/layers/call_stats.h"
#include "proxy-client/layers/soft_mount.h"
#include "proxy-client/peers/peers.h"
#include "proxy-client/whole_file/whole_files.h"
#include "proxy-client/writeback/delayed_files.h"

namespace tailorfs {
namespace {

constexpr uint64_t kLeastMetadata = 256 * KiB;
constexpr uint64_t kMetadataWithoutCache = 32 * MiB;
constexpr uint64_t kLeastJournal = 2 * MiB;
constexpr uint64_t kMostJournal = 4 * GiB;
constexpr uint64_t kLargestSegment = 16 * MiB;
constexpr Duration kGoodbyePatience = 2s;

// How `cache_size` is shared. Data gets whatever the other two leave.
uint64_t metadata_share(uint64_t size) {
  return size == 0 ? kMetadataWithoutCache : std::max(size / 8, kLeastMetadata);
}
uint64_t journal_share(uint64_t size) { return std::min(size / 2, kMostJournal); }
uint64_t segment_size(uint64_t size) { return std::min(journal_share(size) / 8, kLargestSegment); }

class Client final : public ProxyClient, Link::Member {
 public:
  Client(Runtime& runtime, Disk& disk, Network& network, std::unique_ptr<KeyValueStore> store, ClientId id,
         const ClientOptions& options)
      : runtime_(runtime),
        cache_size_(options.cache_size),
        id_(id),
        may_delay_(options.write_back != WriteBack::none && journal_share(cache_size_) >= kLeastJournal),
        store_(std::move(store)),
        journal_(runtime, disk, segment_size(cache_size_)),
        link_(runtime, network, options.server, {id, may_delay_}),
        dirty_(runtime, journal_),
        name_log_(runtime, journal_, dirty_),
        metadata_(runtime, *store_, link_, name_log_, metadata_share(cache_size_)),
        blocks_(runtime, disk, *store_, [this] { return data_share(); }),
        cache_(runtime, link_, metadata_, blocks_, options.prefetch),
        locator_(cache_.walk_context()),
        flusher_(runtime, disk, link_, cache_.remote(), metadata_, blocks_, journal_, dirty_, name_log_,
                 {journal_share(cache_size_), options.flush_after}),
        name_flusher_({runtime, link_, metadata_, journal_, dirty_, name_log_, flusher_},
                      {journal_share(cache_size_), options.flush_after}),
        names_({runtime, link_, metadata_, blocks_, cache_, journal_, dirty_, flusher_, name_log_, name_flusher_},
               may_delay_ && options.write_back == WriteBack::all),
        files_(
            {runtime, link_, metadata_, blocks_, cache_, journal_, dirty_, flusher_, name_log_, name_flusher_, names_},
            may_delay_),
        whole_({runtime, disk, *store_, link_, metadata_, blocks_, cache_, files_}, options),
        identity_({runtime, link_, *store_, whole_}, options.offline),
        stats_(runtime, metadata_, identity_, options) {
    const Duration patience = options.retry_limit ? options.retry_gap * *options.retry_limit : kNever;
    link_.set_retries(options.retry_gap, patience);
    if (options.retry_limit) impatient_.emplace(link_, stats_, patience);
    cache_.set_model(model_.get());
    cache_.set_offline([this] { return identity_.is_offline(); });
  }

  Result<void> start_peers(Network& network, const PeerOptions& options) {
    Result<std::unique_ptr<Peers>> started = Peers::start(cache_.walk_context(), locator_, network, link_, options);
    if (!started) return started.error();
    peers_ = std::move(*started);
    return {};
  }

  Task<Result<void>> open() {
    const Journal::Visitor names = std::bind_front(&NameLog::recover, &name_log_);
    if (const Result<void> recovered = co_await dirty_.recover(names); !recovered) co_return recovered;
    if (const Result<void> recovered = co_await whole_.copies().recover(); !recovered) co_return recovered;
    if (journal_.lost_records()) {
      // The files that the lost records were about may have left no other trace.
      const Result<std::string> noted = co_await flusher_.conflicts().keep_note(
          "", "the journal is damaged, and delayed changes to files that cannot be named may be lost", "");
      if (!noted) co_return noted.error();
    }
    is_open_ = true;
    flusher_.start();
    name_flusher_.start(&files_);
    scope_.spawn(link_.run(this));
    co_return {};
  }

  ClientFileSystem& files() override { return impatient_ ? static_cast<ClientFileSystem&>(*impatient_) : stats_; }
  ClientId id() const override { return id_; }
  Task<Result<SessionTerms>> connected() override { return link_.connected(); }
  Task<void> disconnected() override {
    if (const std::shared_ptr<Channel> channel = link_.channel()) co_await channel->closed();
  }

  Task<Result<void>> flush() override {
    const Result<void> stored = co_await whole_.copies().flush();
    const Result<void> flushed = co_await files_.flush_all();
    co_return stored ? flushed : stored;
  }

  Task<Result<void>> warm(WarmRequest request, WarmProgress* progress) override {
    request.credential = co_await identity_.identity_of(request.credential);
    co_return co_await warm_paths(cache_.walk_context(), &files_, std::move(request), progress);
  }

  Task<void> invalidate(std::string path) override {
    cache_.stop_prefetching();
    const std::optional<Handle> root = identity_.last_root();
    const std::function<void(const Handle&)> forget = [this](const Handle& file) {
      if (dirty_.find(file) != nullptr || name_log_.has(file)) return;  // Its delayed changes rest on what is cached.
      metadata_.erase(file);
      blocks_.erase(file);
    };
    if (!root) co_return;
    whole_.copies().forget_clean();
    const std::function<void(const Handle&)> only_look = [](const Handle& /*file*/) {};
    const bool names_are_whole = co_await for_each_cached(cache_.walk_context(), *root, path, only_look);
    const std::string prefix = std::filesystem::path("/" + path + "/").lexically_normal();
    if (!names_are_whole || prefix == "/") {
      // A folder that changes loses its names, so these are found by where they were last seen.
      const std::function<void(const Handle&)> forget_if_below = [&](const Handle& file) {
        if (("/" + metadata_.path_of(file) + "/").starts_with(prefix)) forget(file);
      };
      co_await blocks_.for_each_file(forget_if_below);
      metadata_.distrust_all();
    }
    co_await for_each_cached(cache_.walk_context(), *root, path, forget);
    co_await files_.forget_in_kernel();
  }

  Task<void> save() override {
    cache_.stop_prefetching();
    co_await whole_.copies().save();
    std::ignore = co_await journal_.sync();
    blocks_.note_orderly_stop();
    std::ignore = co_await store_->sync();
    const std::shared_ptr<Channel> channel = link_.channel();
    if (channel == nullptr || !dirty_.all().empty() || !name_log_.empty() || terms_->model != Model::delegation)
      co_return;
    const auto impatience = runtime_.after(kGoodbyePatience, [&] { channel->close({ETIMEDOUT, "no answer"}); });
    link_.leave();
    co_await files_.revoke_all();
    const link::GoodbyeArgs goodbye;
    std::ignore = co_await link_.call_once(channel, goodbye);
    channel->close({ESHUTDOWN, "this client has left"});
  }

  ClientStatus status() const override {
    ClientStatus status{.id = id_, .link = link_.status(), .cache_size = cache_size_};
    status.cache_bytes = blocks_.bytes() + store_->file_bytes() + journal_.bytes();
    status.recalls = files_.recalls();
    cache_.report(status);
    flusher_.report(status);
    name_flusher_.report(status);
    if (peers_) status.peers = peers_->status();
    whole_.copies().report(status);
    identity_.report(status);
    stats_.report(status);
    return status;
  }

 private:
  // The block cache is there, and asks, before the copies are.
  uint64_t copy_bytes() const { return is_open_ ? whole_.copies().bytes() : 0; }

  uint64_t data_share() const {
    const uint64_t slack = cache_size_ / 32 + 128 * KiB;  // For folders, and for what the store has yet to write.
    return cache_size_ - std::min(cache_size_, store_->file_bytes() + journal_.bytes() + copy_bytes() + slack);
  }

  Task<void> join(std::shared_ptr<Channel> channel, link::HelloReply welcome) override {
    const SessionTerms& terms = welcome.terms;
    identity_.welcome(welcome);
    if (terms != terms_) {
      terms_ = terms;
      metadata_.set_expiry(terms.model == Model::delegation ? terms.delegation.expiry : kNever);
      model_ = make_client_model({runtime_, link_, files_}, terms);
      cache_.set_model(model_.get());
      co_await files_.revoke_all();
    }
    co_await model_->join(channel);
    // This comes last, because calls can time out until the link is joined.
    while (impatient_ && impatient_->take_doubt()) co_await files_.revoke_all();
  }

  Task<void> stay(std::shared_ptr<Channel> channel) override { return model_->stay(std::move(channel)); }

  Work take(Call call) override {
    if (auto settled = link::answer_by_header(call)) return answer_at_once(std::move(*settled));
    switch (call.procedure) {
      case link::RecallArgs::kProcedure: return {link::answer_by<link::RecallArgs>(&files_, call.arguments)};
      case link::FlushArgs::kProcedure: return {link::answer_by<link::FlushArgs>(&files_, call.arguments)};
      default: return refuse(Refusal::no_such_procedure);
    }
  }

  Runtime& runtime_;
  uint64_t cache_size_;
  ClientId id_;
  bool may_delay_;
  bool is_open_ = false;
  std::optional<SessionTerms> terms_;
  std::unique_ptr<ClientConsistency> model_ = std::make_unique<ClientConsistency>();
  std::unique_ptr<KeyValueStore> store_;
  Journal journal_;
  Link link_;
  DirtyFiles dirty_;
  NameLog name_log_;
  MetadataCache metadata_;
  BlockCache blocks_;
  CachedFiles cache_;
  BlockLocator locator_;
  Flusher flusher_;
  NameFlusher name_flusher_;
  DelayedNames names_;
  DelayedFiles files_;
  WholeFiles whole_;
  IdentityLayer identity_;
  CallStats stats_;
  std::optional<SoftMount> impatient_;
  std::unique_ptr<Peers> peers_;
  Scope scope_;
};

}  // namespace

Task<Result<std::unique_ptr<ProxyClient>>> ProxyClient::start(Runtime& runtime, Disk& disk, Network& network,
                                                              ClientOptions options) {
  auto store = open_cache_store(runtime, disk);
  if (!store) co_return store.error();
  std::optional<ClientId> id = (*store)->load<ClientId>(kClientIdKey);
  if (!id) {
    id = ClientId{runtime.random() | 1};
    (*store)->put(kClientIdKey, pack(*id));
    if (const Result<void> synced = co_await (*store)->sync(); !synced) co_return synced.error();
  }
  auto client = std::make_unique<Client>(runtime, disk, network, std::move(*store), *id, options);
  if (options.peers) {
    if (const Result<void> started = client->start_peers(network, *options.peers); !started) co_return started.error();
  }
  if (const Result<void> opened = co_await client->open(); !opened) co_return opened.error();
  co_return std::unique_ptr<ProxyClient>(std::move(client));
}

}  // namespace tailorfs
