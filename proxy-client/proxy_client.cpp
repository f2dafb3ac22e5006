#include "proxy-client/proxy_client.h"

#include <cerrno>
#include <filesystem>

#include "common/async/race.h"
#include "proxy-client/fetch/warm.h"
#include "proxy-client/layers/call_stats.h"
#include "proxy-client/layers/grant_returner.h"
#include "proxy-client/layers/soft_mount.h"
#include "proxy-client/layers/whole_file_layer.h"
#include "proxy-client/layers/write_back_layer.h"
#include "proxy-client/locks/lock_cache.h"
#include "proxy-client/peers/peers.h"
#include "proxy-client/pending/cache_folder.h"
#include "proxy-client/pending/unsent_work.h"

namespace tailorfs {
namespace {

constexpr uint64_t kLeastMetadata = 256 * KiB;
constexpr uint64_t kMetadataWithoutCache = 32 * MiB;
constexpr uint64_t kLeastJournal = 2 * MiB;
constexpr uint64_t kMostJournal = 4 * GiB;
constexpr uint64_t kLargestSegment = 16 * MiB;
constexpr Duration kGoodbyePatience = 2s;
constexpr Duration kJournalPatience = 10s;

// How `cache_size` is shared. Data gets whatever the other two leave.
uint64_t metadata_share(uint64_t size) {
  return size == 0 ? kMetadataWithoutCache : std::max(size / 8, kLeastMetadata);
}
uint64_t journal_share(uint64_t size) { return std::min(size / 2, kMostJournal); }
uint64_t segment_size(uint64_t size) { return std::clamp(journal_share(size) / 8, kLeastJournal / 8, kLargestSegment); }

class Client final : public ProxyClient, Link::Member {
 public:
  Client(Runtime& runtime, Disk& disk, Network& network, std::unique_ptr<KeyValueStore> store,
         std::unique_ptr<UnsentWork> unsent, const ClientOptions& options)
      : runtime_(runtime),
        cache_size_(options.cache_size),
        may_delay_(options.write_back != WriteBack::none && journal_share(cache_size_) >= kLeastJournal),
        store_(std::move(store)),
        unsent_(std::move(unsent)),
        link_(runtime, network, options.server, {journal_.client(), may_delay_}),
        metadata_(runtime, *store_, link_, name_log_, metadata_share(cache_size_)),
        blocks_(runtime, disk, *store_, [this] { return data_share(); }),
        cache_(runtime, link_, metadata_, blocks_, options.prefetch),
        locator_(cache_.walk_context()),
        scheduler_(runtime, journal_, {journal_share(cache_size_), options.flush_after}),
        conflicts_(runtime, disk, scheduler_, [this] { return make_room(); }),
        flusher_({runtime, cache_.remote(), link_.upstream(), metadata_, blocks_, journal_, scheduler_, conflicts_,
                  unsent_->errors(), dirty_, name_log_}),
        name_flusher_({runtime, link_, metadata_, journal_, scheduler_, conflicts_, dirty_, name_log_, flusher_}),
        names_(
            {runtime, link_, metadata_, blocks_, cache_, journal_, dirty_, errors_, flusher_, name_log_, name_flusher_},
            may_delay_ ? options.write_back : WriteBack::none),
        view_({runtime, cache_, dirty_, flusher_}),
        writes_({runtime, link_, metadata_, blocks_, cache_, journal_, errors_, dirty_, flusher_, name_flusher_,
                 names_.grants(), view_},
                may_delay_),
        recalls_({metadata_, journal_, dirty_, flusher_, name_log_, name_flusher_}),
        returner_({runtime, link_, metadata_, journal_, dirty_, name_log_}),
        files_({link_, cache_, journal_, errors_, dirty_, flusher_, view_, writes_, names_, recalls_}),
        copies_(
            {runtime, disk, link_, metadata_, blocks_, cache_, journal_, scheduler_, conflicts_, errors_, files_},
            [this] { return make_room(); }, cache_size_ / 4),
        whole_(link_, copies_, files_),
        identity_({runtime, link_, *store_, whole_}, options.offline, options.read_only),
        guarded_({runtime, link_, metadata_, cache_, journal_, errors_, dirty_, flusher_, name_log_, copies_}),
        locks_({runtime, link_, journal_, guarded_, identity_.outages()}, options.locks),
        stats_(runtime, link_, metadata_, identity_, locks_, options) {
    const Duration patience = options.retry_limit ? options.retry_gap * *options.retry_limit : kNever;
    link_.set_retries(options.retry_gap, patience);
    if (options.retry_limit) soft_mount_.emplace(link_, stats_, patience);
    if (options.write_back == WriteBack::until_sync) journal_.set_until_sync();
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
    if (const Result<void> recovered = co_await copies_.recover(); !recovered) co_return recovered;
    is_open_ = true;
    if (journal_.lost_records()) {
      // The files that the lost records were about may have left no other trace.
      const ConflictStore::Filler nothing = conflicts_.filler_of("");
      const Result<void> noted = co_await conflicts_.keep(
          "", "the journal is damaged, and delayed changes to files that cannot be named may be lost", nothing);
      if (!noted) co_return noted;
    }
    name_flusher_.start(&recalls_);
    scope_.spawn(journal_.run(std::bind_front(&UnsentWork::needs_records_before, unsent_.get()),
                              std::bind_front(&Scheduler::wake, &scheduler_)));
    scope_.spawn(scheduler_.run());
    scope_.spawn(returner_.run());
    locks_.start();
    scope_.spawn(link_.run(this));
    co_return {};
  }

  ClientFileSystem& files() override { return soft_mount_ ? static_cast<ClientFileSystem&>(*soft_mount_) : stats_; }
  ClientId id() const override { return journal_.client(); }
  Task<Result<SessionTerms>> connected() override { return link_.connected(); }
  Task<void> disconnected() override {
    if (const std::shared_ptr<Channel> channel = link_.channel()) co_await channel->closed();
  }

  Task<Result<void>> flush() override {
    const Handle root = identity_.last_root().value_or(Handle());
    const CallLabel label{"flush", WaitCause::syncs, 0, &root, "", /*is_about_data=*/false};
    Result<void> outcome;
    co_await stats_.attend(label, assign(&outcome, flush_all()));
    co_return outcome;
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
    copies_.table().forget_clean();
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
    co_await recalls_.forget_in_kernel();
  }

  Task<void> save() override {
    cache_.stop_prefetching();
    co_await copies_.table().hand_over_stored();
    co_await copies_.flusher().save();
    std::ignore = co_await journal_.sync();
    blocks_.note_orderly_stop();
    std::ignore = co_await store_->sync();
    if (link_.channel() != nullptr) co_await ends_before(locks_.give_up_all(), runtime_.sleep(kGoodbyePatience));
    const std::shared_ptr<Channel> channel = link_.channel();
    if (channel == nullptr || !dirty_.all().empty() || !name_log_.empty()) co_return;
    if (terms_->model != Model::delegation && !locks_.has_tenure()) co_return;
    const auto impatience = runtime_.after(kGoodbyePatience, [&] { channel->close({ETIMEDOUT, "no answer"}); });
    link_.leave();
    co_await recalls_.revoke_all();
    const link::GoodbyeArgs goodbye;
    if (const Result<link::Empty> heard = co_await link_.call_once(channel, goodbye); heard) locks_.note_goodbye();
    channel->close({ESHUTDOWN, "this client has left"});
  }

  ClientStatus status() const override {
    ClientStatus status{.id = id(), .link = link_.status(), .cache_size = cache_size_};
    status.cache_bytes = blocks_.bytes() + store_->file_bytes() + journal_.disk_bytes();
    status.recalls = recalls_.recalls();
    cache_.report(status);
    report_trouble(status);
    flusher_.report(status);
    name_flusher_.report(status);
    if (peers_) status.peers = peers_->status();
    copies_.report(status);
    identity_.report(status);
    stats_.report(status);
    locks_.report(status);
    return status;
  }

 private:
  Task<Result<void>> flush_all() {
    const Result<void> stored = co_await copies_.flusher().flush_all();
    const Result<void> flushed = co_await name_flusher_.flush_with_content();
    if (!stored || !flushed) co_return stored ? flushed : stored;
    // The client may end next, and its next start would send them again, over whatever has been written since.
    const bool is_settled = co_await ends_before(journal_.settle(), runtime_.sleep(kJournalPatience));
    if (is_settled && may_delay_ && model_->best_delay() == ClientConsistency::Delay::exclusive)
      co_await returner_.return_clean();
    const Result<uint64_t> conflicts = conflicts_.count();
    if (!conflicts) co_return conflicts.error();
    if (*conflicts > 0) {
      co_return Error{
          ESTALE, fmt::format("changes to {} file{} did not reach the origin", *conflicts, *conflicts == 1 ? "" : "s")};
    }
    if (is_settled) co_return {};
    co_return Error{EIO, "the changes are at the origin, but the journal cannot drop them, and may send them again"};
  }

  // Drops what can be fetched again. Idle copies go first, since the block cache mostly has their data too. What is
  // cached of a file that has lost is the only copy of that version, and any dirty file may be about to lose.
  bool make_room() {
    const auto is_dirty = [this](const Handle& file) { return dirty_.find(file) != nullptr; };
    const auto has_lost = [&](const Handle& file) {
      return is_dirty(file) && dirty_.find(file)->delivery().has_lost();
    };
    return copies_.table().drop_idle() || blocks_.evict_some(is_dirty) || blocks_.evict_some(has_lost);
  }

  void report_trouble(ClientStatus& status) const {
    const Result<uint64_t> conflicts = conflicts_.count();
    status.conflicts = conflicts ? *conflicts : 0;
    status.flush_trouble =
        conflicts ? scheduler_.trouble() : "cannot count the conflicts: " + conflicts.error().message;
  }

  // The block cache is there, and asks, before the copies are.
  uint64_t copy_bytes() const { return is_open_ ? copies_.bytes() : 0; }

  uint64_t data_share() const {
    const uint64_t slack = cache_size_ / 32 + 128 * KiB;  // For folders, and for what the store has yet to write.
    return cache_size_ - std::min(cache_size_, store_->file_bytes() + journal_.disk_bytes() + copy_bytes() + slack);
  }

  Task<void> join(std::shared_ptr<Channel> channel, link::HelloReply welcome) override {
    const SessionTerms& terms = welcome.terms;
    // A server with a new state has another root, and counts its timestamps from the start again.
    const bool is_same_server = identity_.last_root() == welcome.root;
    identity_.welcome(welcome);
    if (terms != terms_ || !is_same_server) {
      terms_ = terms;
      metadata_.set_expiry(terms.model == Model::delegation ? terms.delegation.expiry : kNever);
      model_ = make_client_model({runtime_, link_, recalls_}, terms);
      cache_.set_model(model_.get());
      co_await recalls_.revoke_all();
    }
    Subtasks joining;
    joining.spawn(model_->join(channel));
    joining.spawn(locks_.join(channel, terms.delegation.lease));
    co_await joining.join();
    // This comes last, because calls can time out until the link is joined.
    while (soft_mount_ && soft_mount_->take_doubt()) co_await recalls_.revoke_all();
  }

  Task<void> stay(std::shared_ptr<Channel> channel) override {
    Scope staying;
    staying.spawn(model_->stay(channel));
    staying.spawn(locks_.stay(channel));
    co_await staying.join();
  }

  Work take(Call call) override {
    if (auto settled = link::answer_by_header(call)) return answer_at_once(std::move(*settled));
    switch (call.procedure) {
      case link::WaitsArgs::kProcedure: return {link::answer_by<link::WaitsArgs>(&stats_, call.arguments)};
      case link::RecallArgs::kProcedure: return {link::answer_by<link::RecallArgs>(&recalls_, call.arguments)};
      case link::FlushArgs::kProcedure: return {link::answer_by<link::FlushArgs>(&recalls_, call.arguments)};
      case link::YieldArgs::kProcedure: return {link::answer_by<link::YieldArgs>(&returner_, call.arguments)};
      case link::VerdictsArgs::kProcedure: return {link::answer_by<link::VerdictsArgs>(&locks_, call.arguments)};
      default: return refuse(Refusal::no_such_procedure);
    }
  }

  Runtime& runtime_;
  uint64_t cache_size_;
  bool may_delay_;
  bool is_open_ = false;
  std::optional<SessionTerms> terms_;
  std::unique_ptr<ClientConsistency> model_ = std::make_unique<ClientConsistency>();
  std::unique_ptr<KeyValueStore> store_;
  std::unique_ptr<UnsentWork> unsent_;
  Journal& journal_ = unsent_->journal();
  DirtyFiles& dirty_ = unsent_->dirty();
  NameLog& name_log_ = unsent_->names();
  FileErrors& errors_ = unsent_->errors().files();
  Link link_;
  MetadataCache metadata_;
  BlockCache blocks_;
  CachedFiles cache_;
  BlockLocator locator_;
  Scheduler scheduler_;
  ConflictStore conflicts_;
  DataFlusher flusher_;
  NameFlusher name_flusher_;
  DelayedNames names_;
  DirtyView view_;
  DelayedWrites writes_;
  RecallService recalls_;
  GrantReturner returner_;
  WriteBackLayer files_;
  Copies copies_;
  WholeFileLayer whole_;
  IdentityLayer identity_;
  GuardedData guarded_;
  LockCache locks_;
  CallStats stats_;
  std::optional<SoftMount> soft_mount_;
  std::unique_ptr<Peers> peers_;
  Scope scope_;
};

}  // namespace

Task<Result<std::unique_ptr<ProxyClient>>> ProxyClient::start(Runtime& runtime, Disk& disk, Network& network,
                                                              ClientOptions options) {
  auto store = open_cache_folder(runtime, disk);
  if (!store) co_return store.error();
  auto unsent = UnsentWork::recover(runtime, disk, segment_size(options.cache_size));
  if (!unsent) co_return unsent.error();
  auto client = std::make_unique<Client>(runtime, disk, network, std::move(*store), std::move(*unsent), options);
  if (options.peers) {
    if (const Result<void> started = client->start_peers(network, *options.peers); !started) co_return started.error();
  }
  if (const Result<void> opened = co_await client->open(); !opened) co_return opened.error();
  co_return std::unique_ptr<ProxyClient>(std::move(client));
}

}  // namespace tailorfs
