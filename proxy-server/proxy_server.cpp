#include "proxy-server/proxy_server.h"

#include <set>

#include "proxy-server/consistency/rescan.h"
#include "proxy-server/link/link_service.h"
#include "proxy-server/origin/guarded_origin.h"
#include "proxy-server/state_store.h"
#include "rpc/link/link.h"
#include "rpc/transport/acceptor.h"

namespace tailorfs {
namespace {

constexpr size_t kMaxConnections = 2048;

struct CountedOrigin {
  OriginCalls calls;
  std::unique_ptr<FileSystem> files;
};

class Server final : public ProxyServer {
 public:
  Server(Runtime& runtime, Disk& disk, std::unique_ptr<KeyValueStore> store, std::unique_ptr<CountedOrigin> origin,
         std::unique_ptr<Export> files, ServerOptions options, ChangeSource* changes)
      : options_(std::move(options)),
        store_(std::move(store)),
        origin_(std::move(origin)),
        files_(std::move(files)),
        context_{runtime, *store_, files_->parts().inspector, files_->parts().clock, options_},
        model_(make_consistency(context_)),
        stagings_(runtime, disk),
        stores_(runtime, files_->parts(), stagings_),
        snapshots_(runtime, files_->parts(), stagings_),
        waits_(runtime, origin_->calls),
        locks_(runtime, *store_, options_.terms.delegation.lease),
        core_{runtime, *files_, stores_, snapshots_, *model_, options_, waits_, locks_} {
    context_.inspector.set_observer(model_.get());
    stores_.recover();
    if (changes == nullptr) return;
    scope_.spawn(follow_changes(context_, *changes, files_->parts().origin, *model_));
  }

  Task<void> serve(Listener& listener) override {
    return accept_connections(core_.runtime, listener, kMaxConnections,
                              std::bind_front(&Server::serve_connection, this));
  }

  Task<void> save() override {
    co_await files_->save();
    std::ignore = co_await store_->sync();
  }

  ServerStatus status() const override {
    ServerStatus status{.terms = options_.terms, .bytes_sent = bytes_sent_, .bytes_received = bytes_received_};
    for (const auto& [id, service] : connections_.latest) {
      if (service->channel().is_open()) status.clients.push_back({id, service->channel().stream().remote_address()});
    }
    for (const LinkService* service : services_) {
      status.bytes_sent += service->wire().sent;
      status.bytes_received += service->wire().received;
    }
    for (const auto& [procedure, count] : connections_.calls)
      status.link_calls.emplace(link::procedure_name(procedure), count);
    status.origin_calls = origin_->calls.answered;
    status.origin_wait = origin_->calls.longest_wait(core_.runtime.now());
    status.waits = waits_.report();
    status.locks = locks_.status();
    model_->report(status);
    return status;
  }

 private:
  Task<void> serve_connection(std::unique_ptr<Stream> stream) {
    const auto service = std::make_shared<LinkService>(core_, connections_, std::move(stream));
    services_.insert(service.get());
    co_await service->run();
    services_.erase(service.get());
    bytes_sent_ += service->wire().sent;
    bytes_received_ += service->wire().received;
  }

  ServerOptions options_;
  std::unique_ptr<KeyValueStore> store_;
  std::unique_ptr<CountedOrigin> origin_;
  std::unique_ptr<Export> files_;
  const ModelContext context_;
  std::unique_ptr<Consistency> model_;
  Stagings stagings_;
  AtomicWrites stores_;
  Snapshots snapshots_;
  ServerWaits waits_;
  LockService locks_;
  ServerCore core_;
  Connections connections_;
  std::set<const LinkService*> services_;
  uint64_t bytes_sent_ = 0;  // By connections that have ended.
  uint64_t bytes_received_ = 0;
  Scope scope_;
};

}  // namespace

Task<Result<std::unique_ptr<ProxyServer>>> ProxyServer::start(Runtime& runtime, Disk& disk, FileSystem& origin,
                                                              ServerOptions options) {
  auto store = open_state_store(runtime, disk);
  if (!store) co_return store.error();
  auto guarded = std::make_unique<CountedOrigin>();
  guarded->files = guard_origin(runtime, origin, options.terms, guarded->calls);
  auto files = co_await Export::open(runtime, **store, *guarded->files);
  if (!files) co_return files.error();
  co_return std::unique_ptr<ProxyServer>(std::make_unique<Server>(runtime, disk, std::move(*store), std::move(guarded),
                                                                  std::move(*files), std::move(options),
                                                                  dynamic_cast<ChangeSource*>(&origin)));
}

}  // namespace tailorfs
