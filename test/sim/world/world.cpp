#include "test/sim/world/world.h"

#include <cstdlib>

#include "common/base/log.h"
#include "proxy-client/front/nfs/nfs_front.h"
#include "rpc/fs/walk.h"
#include "test/sim/world/nfs_wire.h"

namespace tailorfs::sim {
namespace {

constexpr uint16_t kPort = 7049;
constexpr std::array<std::string_view, 5> kUpkeep{"HELLO", "NULL", "GETINV", "RECLAIM", "RETURN"};
// Longer than a call from the process before can take to reach the origin.
constexpr Duration kBootTime = 20ms;

Task<bool> when_done(Task<void> task) {
  co_await task;
  co_return true;
}

}  // namespace

Machine::Machine(World& world, std::string name) : world_(world), name_(std::move(name)), disk_(world.runtime()) {}

void Machine::start() {
  if (!std::exchange(started_, true)) tasks_.spawn(boot_soon());
}

Task<void> Machine::boot_soon() {
  co_await world_.runtime().sleep(kBootTime);
  co_await boot();
}

void Machine::crash(Crash how) {
  if (how == Crash::machine) world_.network().power_off(name_);
  started_ = false;
  tasks_.cancel();
  destroy_proxy();
  if (how == Crash::machine) disk_.lose_power();
}

void Machine::crash_and_restart(Crash how) {
  crash(how);
  start();
  world_.run_until([this] { return running(); });
}

void Machine::save_and_restart() {
  world_.run(save());
  crash_and_restart(Crash::process);
}

Task<void> ServerMachine::boot() {
  auto started = co_await ProxyServer::start(world().runtime(), disk(), world().origin_files(), options);
  if (!started) {
    world().runtime().fail("the server does not start: " + started.error().message);
    co_return;
  }
  proxy_ = std::move(*started);
  const auto listener = world().network().host(name()).listen({name(), kPort});
  co_await proxy_->serve(**listener);
}

class ClientMachine::Mount final : public FileSystemOf<Mount> {
 public:
  explicit Mount(ClientMachine& machine) : machine_(machine) {}

  Task<Handle> root() override {
    std::optional<Handle> handle;
    const auto send = [&](FileSystem& files) { return assign(&handle, files.root()); };
    while (!handle) co_await attempt(send);
    co_return *handle;
  }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    VirtualRuntime& runtime = machine_.world().runtime();
    if (NotIdempotent<Args> && caller.request.empty()) caller.request = {{runtime.random(), runtime.random()}};
    std::optional<typename Args::Reply> reply;
    const auto xid = static_cast<uint32_t>(caller.request.words[0]);
    const auto send = [&](FileSystem& files) {
      return assign(&reply, machine_.serves_nfs_ ? call_over_nfs(machine_.loopback(), machine_.nfs_address(), xid,
                                                                 caller.credential, args)
                                                 : files.call(caller, args));
    };
    while (!reply) co_await attempt(send);
    co_return std::move(*reply);
  }

  void proxy_started() { started_.notify_all(); }

  void cancel_attempts() {
    while (!attempts_.alone()) {
      auto* first = static_cast<Attempt*>(attempts_.first());
      first->unlink();
      first->scope.cancel();
    }
  }

 private:
  struct Attempt : ListNode {
    Scope scope;
  };

  Task<void> attempt(std::function<Task<void>(FileSystem&)> send) {
    while (!machine_.running()) co_await started_.wait();
    Attempt current;
    attempts_.push_back(current);
    current.scope.spawn(send(machine_.proxy().files()));
    co_await current.scope.join();
  }

  ClientMachine& machine_;
  ListNode attempts_;
  Condition started_;
};

ClientMachine::ClientMachine(World& world, const std::string& name, ClientOptions initial, bool serves_nfs)
    : Machine(world, name),
      options(std::move(initial)),
      serves_nfs_(serves_nfs),
      mount_(std::make_unique<Mount>(*this)) {}

ClientMachine::~ClientMachine() {
  cancel_tasks();
  destroy_proxy();
}

Task<void> ClientMachine::boot() {
  auto started = co_await ProxyClient::start(world().runtime(), disk(), world().network().host(name()), options);
  if (!started) {
    world().runtime().fail(name() + " does not start: " + started.error().message);
    co_return;
  }
  proxy_ = std::move(*started);
  mount_->proxy_started();
  if (!serves_nfs_) co_return;
  world().network().path(nfs_address().host, nfs_address().host).shape = {.round_trip = 20us};
  const auto listener = loopback().listen(nfs_address());
  const NfsFrontOptions front{"/", proxy_->id(), [](const Stream& /*kernel*/) { return Result<void>(); }};
  co_await serve_nfs(world().runtime(), **listener, proxy_->files(), front);
}

Address ClientMachine::nfs_address() const { return {name() + "-loopback", kPort}; }

Network& ClientMachine::loopback() { return world().network().host(nfs_address().host); }

void ClientMachine::destroy_proxy() {
  mount_->cancel_attempts();
  proxy_.reset();
}

FileSystem& ClientMachine::mount() { return *mount_; }

Path& ClientMachine::path() { return world().network().path(name(), options.server.host); }

uint64_t ClientMachine::calls(const std::string& procedure) const { return proxy_->status().link.calls[procedure]; }

uint64_t ClientMachine::file_calls() const {
  uint64_t total = 0;
  for (const auto& [procedure, count] : proxy_->status().link.calls) {
    if (std::ranges::count(kUpkeep, procedure) == 0) total += count;
  }
  return total;
}

World::World(WorldOptions options)
    : runtime_(options.seed),
      network_(runtime_, options.path),
      origin_(runtime_, options.origin),
      origin_files_(with_quirks(origin_, options.quirks)),
      server_(*this, options.server) {
  log::set_level(std::getenv("TAILORFS_SIM_LOG") != nullptr ? log::Level::debug : log::Level::off);
  options.client.server = {"server", kPort};
  server_.start();
  run_until([this] { return server_.running(); });
  for (size_t index = 0; index < options.clients; ++index) {
    clients_.emplace_back(*this, client_name(index), options.client, options.through_nfs_front).start();
    for (size_t other = 0; other < options.clients; ++other) path(index, other).shape = options.site;
  }
  for (ClientMachine& machine : clients_) {
    run_until([&] { return machine.running() && machine.proxy().status().link.connected; });
  }
}

void World::run(Task<void> task) { run(when_done(std::move(task))); }

}  // namespace tailorfs::sim
