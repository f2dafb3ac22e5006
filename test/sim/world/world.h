#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <string>

#include "common/async/scope.h"
#include "proxy-client/proxy_client.h"
#include "proxy-server/proxy_server.h"
#include "test/sim/world/memory_disk.h"
#include "test/sim/world/memory_network.h"
#include "test/sim/world/memory_origin.h"
#include "test/sim/world/quirks.h"

namespace tailorfs::sim {

struct WorldOptions {
  uint64_t seed = 1;
  size_t clients = 2;
  ServerOptions server;
  ClientOptions client;
  PathShape path;
  PathShape site{.round_trip = 200us, .bits_per_second = 10'000'000'000};  // Between clients.
  OriginOptions origin;
  bool through_nfs_front = false;  // `ClientMachine::mount` then speaks NFSv3 to the proxy.
  Quirks quirks;
};

enum class Crash : uint8_t {
  process,  // kill -9: what was written stays, and connections close.
  machine,  // What was not synced is lost or torn, and connections fall silent.
};

// Holds the result of a task that runs in the background, once there is one.
template <class T>
using Pending = std::shared_ptr<std::optional<T>>;

template <class T>
Pending<T> begin_in(Scope& scope, Task<T> task) {
  const auto keep = [](Pending<T> result, Task<T> work) -> Task<void> { result->emplace(co_await work); };
  auto result = std::make_shared<std::optional<T>>();
  scope.spawn(keep(result, std::move(task)));
  return result;
}

class World;

// A machine that runs one proxy.
class Machine {
 public:
  Machine(World& world, std::string name);
  virtual ~Machine() = default;

  // Returns at once; the proxy comes up as time passes.
  void start();
  void crash(Crash how = Crash::machine);
  // These two let time pass until the proxy is up again.
  void crash_and_restart(Crash how = Crash::machine);
  void save_and_restart();

  virtual bool running() const = 0;
  MemoryDisk& disk() { return disk_; }

 protected:
  virtual Task<void> boot() = 0;
  virtual Task<void> save() = 0;
  virtual void destroy_proxy() = 0;

  World& world() { return world_; }
  const std::string& name() const { return name_; }
  Scope& tasks() { return tasks_; }
  // For destructors: the proxy's tasks must end before it does.
  void cancel_tasks() { tasks_.cancel(); }

 private:
  Task<void> boot_soon();

  World& world_;
  std::string name_;
  MemoryDisk disk_;
  bool started_ = false;  // From `start` until `crash`.
  Scope tasks_;
};

class ServerMachine final : public Machine {
 public:
  ServerMachine(World& world, ServerOptions initial) : Machine(world, "server"), options(std::move(initial)) {}
  ~ServerMachine() override { cancel_tasks(); }

  bool running() const override { return proxy_ != nullptr; }
  ProxyServer& proxy() { return *proxy_; }

  ServerOptions options;  // For the next start.

 private:
  Task<void> boot() override;
  Task<void> save() override { return proxy_->save(); }
  void destroy_proxy() override { proxy_.reset(); }

  std::unique_ptr<ProxyServer> proxy_;
};

class ClientMachine final : public Machine {
 public:
  ClientMachine(World& world, const std::string& name, ClientOptions initial, bool serves_nfs);
  ~ClientMachine() override;

  bool running() const override { return proxy_ != nullptr; }
  ProxyClient& proxy() { return *proxy_; }
  // The proxy as a hard mount sees it: a call waits while the proxy is down, and is sent again, as the same request,
  // after a crash. Each change that names no request is given one.
  FileSystem& mount();
  // It ends with the proxy, as the command does.
  Pending<Result<void>> begin_flush() { return begin_in(tasks(), proxy_->flush()); }
  // To the server.
  Path& path();

  // Calls on the link since the proxy last started: of one procedure, or of all that are made for a program.
  uint64_t calls(const std::string& procedure) const;
  uint64_t file_calls() const;

  ClientOptions options;  // For the next start.

 private:
  class Mount;

  Task<void> boot() override;
  Task<void> save() override { return proxy_->save(); }
  void destroy_proxy() override;
  Network& loopback();
  Address nfs_address() const;

  const bool serves_nfs_;
  std::unique_ptr<ProxyClient> proxy_;
  std::unique_ptr<Mount> mount_;
};

// An origin, the real proxy server and some real proxy clients, in one thread on virtual time. Time passes only in
// the members that say so. Set TAILORFS_SIM_LOG to see the proxies' logs.
class World {
 public:
  // Lets time pass until every client is connected.
  explicit World(WorldOptions options);

  VirtualRuntime& runtime() { return runtime_; }
  MemoryNetwork& network() { return network_; }
  MemoryOrigin& origin() { return origin_; }
  // The origin as the proxy server meets it.
  FileSystem& origin_files() { return *origin_files_; }
  OriginTree& tree() { return origin_.tree(); }
  ServerMachine& server() { return server_; }
  ClientMachine& client(size_t index) { return clients_.at(index); }
  // What one client's connections to another cross.
  Path& path(size_t from, size_t to) { return network_.path(client_name(from), client_name(to)); }
  size_t client_count() const { return clients_.size(); }

  void run_for(Duration duration) { runtime_.run_for(duration); }
  void run_until(const std::function<bool()>& done) { runtime_.run_until(done); }

  template <class T>
  Pending<T> begin(Task<T> task) {
    return begin_in(tasks_, std::move(task));
  }
  // Lets time pass until the result is there.
  template <class T>
  T finish(const Pending<T>& pending) {
    run_until([&] { return pending->has_value(); });
    return **pending;
  }
  template <class T>
  T run(Task<T> task) {
    return finish(begin(std::move(task)));
  }
  void run(Task<void> task);

 private:
  static std::string client_name(size_t index) { return "client" + std::to_string(index); }

  VirtualRuntime runtime_;
  MemoryNetwork network_;
  MemoryOrigin origin_;
  std::unique_ptr<FileSystem> origin_files_;
  ServerMachine server_;
  std::deque<ClientMachine> clients_;
  Scope tasks_;
};

}  // namespace tailorfs::sim
