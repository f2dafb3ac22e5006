#include "test/sim/random/front_trial.h"

#include <fmt/format.h>

#include "test/sim/random/faults.h"
#include "test/sim/random/front_programs.h"
#include "test/sim/world/user.h"

namespace tailorfs::sim {
namespace {

constexpr size_t kKernelClient = 2;  // Those before it have the other fronts.
constexpr uint64_t kFrontSteps = 150;
constexpr uint64_t kFrontStepsInTurn = 25;
constexpr Duration kFrontRescan = 2s;

WorldOptions choose_front_world(VirtualRuntime& dice) {
  WorldOptions options{.seed = dice.random(), .clients = kKernelClient + 1, .through_nfs_front = true};
  SessionTerms& terms = options.server.terms;
  terms.model = dice.one_of({Model::close_to_open, Model::whole_file, Model::polling, Model::delegation,
                             Model::delegation, Model::delegation});
  terms.polling = {.interval = 1s, .max_interval = 1s};
  terms.delegation.lease = 20min;
  options.server.rescan = kFrontRescan;
  if (!checks_each_open(terms.model) && !dice.one_in(4))
    options.client.write_back = terms.model == Model::delegation && dice.one_in(2) ? WriteBack::all : WriteBack::data;
  options.client.flush_after = dice.one_of<Duration>({1s, 30s});
  options.client.prefetch = dice.one_of({Prefetch::none, Prefetch::automatic});
  options.path = {.round_trip = dice.one_of<Duration>({1ms, 40ms}), .jitter = dice.one_of<Duration>({0ms, 5ms})};
  options.origin.terse = dice.one_in(4);
  options.origin.fickle = dice.one_in(2);
  return options;
}

class FrontRun {
 public:
  explicit FrontRun(VirtualRuntime& dice)
      : world_(choose_front_world(dice)),
        folder_(world_, dice.one_of<uint64_t>({8, 20'000})),
        takes_turns_(dice.one_in(2)) {
    for (Host& host : hosts_) host.own_mark = folder_.new_mark();
  }

  World& world() { return world_; }

  void play() {
    const Handle directory = User(world_, kKernelClient).open(SweptFolder::kName);
    Scope kernel;
    kernel.spawn(work_through_nfs(directory));
    for (size_t client = 0; client < hosts_.size(); ++client) hosts_[client].running.spawn(start_programs(client));
    Scope trouble;
    trouble.spawn(folder_.sweep_forever(runtime().one_of<Duration>({50ms, 500ms, 3s})));
    trouble.spawn(cause_faults());
    const auto is_idle = [](const Host& host) { return host.running.empty(); };
    world_.run_until([&] { return kernel.empty() && std::ranges::all_of(hosts_, is_idle); });
    trouble.cancel();
    world_.run_until([this] { return episodes_.empty(); });
  }

  FrontVerdict audit() {
    world_.run_for(1min);
    for (size_t client = 0; client < world_.client_count(); ++client) {
      const Result<void> flushed = world_.run(world_.client(client).proxy().flush());
      if (!flushed && flushed.error().code != ESTALE) throw Failure(flushed.error().message);
    }
    // A direct change in the same tick as one through the session may go unseen.
    world_.run_for(1s);
    world_.tree().put(SweptFolder::path_of("last"), "");
    world_.run_for(2 * kFrontRescan + 5s);

    const std::set<std::string> names = world_.tree().names_in(SweptFolder::kName);
    for (size_t client = 0; client < world_.client_count(); ++client) {
      User user(world_, client);
      if (user.list(SweptFolder::kName) != names) throw Failure(fmt::format("client {} lists other names", client));
      for (const std::string& name : names) {
        if (user.read(SweptFolder::path_of(name)) != at_origin(name))
          throw Failure(fmt::format("client {} and the origin disagree on {}", client, name));
      }
    }
    world_.origin().crash();
    for (const std::string& name : names) folder_.mark_in(at_origin(name));
    for (size_t client = 0; client < hosts_.size(); ++client) {
      const Host& host = hosts_[client];
      if (!at_origin(own_name(client)).starts_with(folder_.cells(host.own_mark, host.synced_cells)))
        throw Failure(fmt::format("what client {} synced is lost", client));
      folder_.verdict().synced_cells += host.synced_cells;
    }
    world_.run_for(1ms);
    return folder_.verdict();
  }

 private:
  struct Host {
    uint64_t own_mark = 0;
    uint64_t synced_cells = 0;
    std::optional<PosixPrograms> programs;
    Scope running;
  };

  VirtualRuntime& runtime() { return world_.runtime(); }
  static std::string own_name(size_t client) { return fmt::format("own{}", client); }
  std::string at_origin(const std::string& name) {
    return world_.tree().content(SweptFolder::path_of(name)).value_or("");
  }

  // Changes are delayed only where nobody fights, so in some runs one client at a time does the work.
  Task<bool> await_step(size_t client) {
    do {
      co_await runtime().sleep(runtime().up_to(300ms));
    } while (takes_turns_ && steps_ / kFrontStepsInTurn % world_.client_count() != client && steps_ < kFrontSteps);
    co_return steps_++ < kFrontSteps;
  }

  Task<void> work_through_nfs(Handle directory) {
    while (true) {
      if (const bool goes_on = co_await await_step(kKernelClient); !goes_on) co_return;
      co_await random_nfs_step(folder_, kKernelClient, directory);
    }
  }

  Task<void> start_programs(size_t client) {
    co_await world_.client(client).mount().root();
    hosts_[client].programs.emplace(folder_, client);
    Subtasks both;
    both.spawn(work(client, true));
    both.spawn(work(client, false));
    co_await both.join();
  }

  Task<void> work(size_t client, bool has_own_file) {
    Host& host = hosts_[client];
    while (true) {
      if (const bool goes_on = co_await await_step(client); !goes_on) co_return;
      const bool extends = has_own_file && runtime().one_in(4);
      Task<void> step = extends ? host.programs->extend_own_file(own_name(client), host.own_mark, &host.synced_cells)
                                : host.programs->random_step();
      co_await step;
    }
  }

  Task<void> cause_faults() {
    while (true) {
      co_await await_next_fault(&world_, 8s);
      const Duration outage = runtime().up_to(runtime().one_of<Duration>({10ms, 1s}));
      episodes_.spawn(mend_after(&runtime(), outage, break_something()));
      co_await episodes_.join();
    }
  }

  // Gives what mends it.
  std::function<void()> break_something() {
    const size_t index = runtime().below(world_.client_count());
    ClientMachine& client = world_.client(index);
    const uint64_t roll = runtime().below(4);
    runtime().trace(fmt::format("fault {}, client {}", roll, index));
    if (roll == 0) {
      client.path().cut(runtime().one_of({Cut::reset, Cut::silent, Cut::replies}));
      return [&client] { client.path().restore(); };
    }
    if (roll == 1) {
      world_.server().crash(runtime().one_of({Crash::process, Crash::machine}));
      return [this] { world_.server().start(); };
    }
    if (roll == 2) {
      world_.origin().crash(runtime().one_in(2));
      return [this] { world_.origin().start(); };
    }
    // Only the kernel's NFS client outlives the proxy.
    if (index != kKernelClient) {
      hosts_[index].running.cancel();
      hosts_[index].programs.reset();
    }
    client.crash(Crash::process);
    if (index != kKernelClient) hosts_[index].running.spawn(start_programs(index));
    return [&client] { client.start(); };
  }

  World world_;
  SweptFolder folder_;
  const bool takes_turns_;
  uint64_t steps_ = 0;
  std::array<Host, kKernelClient> hosts_;
  Scope episodes_;
};

}  // namespace

FrontVerdict run_front_trial(uint64_t seed, const std::function<void(World&)>& plant) {
  VirtualRuntime dice(seed);
  try {
    FrontRun run(dice);
    if (plant) plant(run.world());
    run.play();
    return run.audit();
  } catch (const Failure& failure) {
    return {failure.what()};
  }
}

}  // namespace tailorfs::sim
