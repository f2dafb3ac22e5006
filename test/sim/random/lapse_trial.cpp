#include "test/sim/random/lapse_trial.h"

#include <fmt/format.h>

#include <cerrno>
#include <set>

#include "common/base/pack.h"
#include "test/sim/random/conflict_copies.h"
#include "test/sim/random/history.h"

namespace tailorfs::sim {
namespace {

constexpr size_t kClients = 3;
constexpr uint64_t kFiles = 3;
constexpr uint64_t kWrites = 200;
// All fight over a file's first cells. Each of the others is written once, so that nothing can excuse its loss.
constexpr uint64_t kSharedCells = 2;
constexpr Duration kLease = 3s;

struct Write {
  size_t client = 0;
  uint64_t file = 0;
  uint64_t cell = 0;
  Instant began;
  Instant acknowledged = kNotYet;
};

WorldOptions choose_world(VirtualRuntime& dice) {
  WorldOptions options{.seed = dice.random(), .clients = kClients};
  options.server.terms.model = Model::delegation;
  options.server.terms.delegation.lease = kLease;
  options.server.held_files = dice.one_of<size_t>({2, 1000, 1000});
  options.client.write_back = WriteBack::data;
  options.client.flush_after = dice.one_of<Duration>({1s, 30s});
  options.path = {.round_trip = dice.one_of<Duration>({1ms, 40ms, 200ms}),
                  .jitter = dice.one_of<Duration>({0ms, 50ms}),
                  .retransmission = 2s};
  options.origin.terse = dice.one_in(4);
  return options;
}

Value value_in(std::string_view content, uint64_t cell) {
  const size_t at = std::min(cell * sizeof(Value), content.size());
  return unpack<Value>(content.substr(at, sizeof(Value))).value_or(kNothing);
}

class LapseRun {
 public:
  explicit LapseRun(VirtualRuntime& dice) : world_(choose_world(dice)) {
    for (uint64_t file = 0; file < kFiles; ++file) world_.tree().put(std::to_string(file), "");
    world_.run_for(3s);
    FileSystem& mount = world_.client(0).mount();
    for (uint64_t file = 0; file < kFiles; ++file) {
      const LookupArgs args{world_.run(mount.root()), std::to_string(file)};
      handles_.push_back(world_.run(mount.call({kOwner}, args)).file);
    }
    watching_.spawn(watch_origin());
  }

  World& world() { return world_; }

  void play() {
    Scope programs;
    Scope trouble;
    for (size_t client = 0; client < kClients; ++client) {
      programs.spawn(work(client));
      trouble.spawn(trouble_client(client));
    }
    trouble.spawn(trouble_server());
    world_.run_until([&] { return programs.empty() && trouble.empty(); });
  }

  void audit(LapseVerdict& verdict) {
    world_.run_for(2 * kLease);  // A refusal by a full disk may still be on its way, and would fail the flush.
    for (size_t client = 0; client < kClients; ++client) {
      world_.run_until([&] { return world_.client(client).running(); });
      const Result<void> flushed = world_.run(world_.client(client).proxy().flush());
      if (!flushed && flushed.error().code != ESTALE) throw Failure(flushed.error().message);
    }
    watching_.cancel();
    world_.origin().crash();
    for (size_t client = 0; client < kClients; ++client) {
      world_.client(client).crash();
      const std::vector<std::string> copies = conflict_copies(world_.client(client).disk());
      verdict.conflicts += copies.size();
      for (Value value = 1; value <= writes_.size(); ++value) {
        if (write_of(value).client != client || write_of(value).acknowledged == kNotYet) continue;
        ++verdict.writes;
        if (!is_safe(value, copies)) throw Failure(describe(value) + " is lost");
      }
    }
  }

 private:
  VirtualRuntime& runtime() { return world_.runtime(); }
  bool is_over() const { return writes_.size() >= kWrites; }
  const Write& write_of(Value value) const { return writes_.at(value - 1); }
  Value at_origin(uint64_t file, uint64_t cell) {
    return value_in(world_.tree().content(std::to_string(file)).value(), cell);
  }

  std::string describe(Value value) const {
    const Write& write = write_of(value);
    return fmt::format("write {} (client {}, file {}, cell {}, begun at {:.6f})", value, write.client, write.file,
                       write.cell, to_seconds(write.began.time_since_epoch()));
  }

  // It stays with a file for a while, since a file that is fought over is not delegated.
  Task<void> work(size_t client) {
    const Caller caller{kOwner};
    for (uint64_t file = client % kFiles; !is_over();) {
      co_await runtime().sleep(runtime().up_to(1s));
      if (runtime().one_in(8)) file = runtime().below(kFiles);
      const Value value = writes_.size() + 1;
      const uint64_t cell = runtime().one_in(2) ? runtime().below(kSharedCells) : kSharedCells + value;
      Write& write = writes_.emplace_back(client, file, cell, runtime().now());
      const WriteArgs args{handles_[file], cell * sizeof(Value), Stability::file_sync, Bytes(pack(value))};
      runtime().trace(describe(value));
      const WriteReply reply = co_await world_.client(client).mount().call(caller, args);
      runtime().trace(fmt::format("write {} gave {}", value, reply.ok() ? "ok" : tailorfs::describe(reply.status)));
      if (reply.ok()) write.acknowledged = runtime().now();
      // An I/O error tells of a conflict, and the other two of a full disk.
      if (!reply.ok() && reply.status != Status::io && reply.status != Status::no_space &&
          reply.status != Status::server_fault)
        runtime().fail(describe(value) + " failed: " + tailorfs::describe(reply.status));
    }
  }

  // Now and then, and for a while before the next fault.
  Task<void> fill_disk(Machine* machine) {
    if (!runtime().one_in(3) || !machine->running()) co_return;
    runtime().trace("a disk is full");
    machine->disk().set_full(true);
    const Duration longest = runtime().one_of<Duration>({500ms, 3 * kLease});
    co_await runtime().sleep(runtime().up_to(longest));
  }

  Task<void> trouble_client(size_t index) {
    ClientMachine& client = world_.client(index);
    while (!is_over()) {
      co_await runtime().sleep(runtime().up_to(20s));
      co_await fill_disk(&client);
      if (runtime().one_in(2)) {
        runtime().trace(fmt::format("client {} is cut off", index));
        client.path().cut(runtime().one_of({Cut::reset, Cut::silent, Cut::replies}));
      } else {
        runtime().trace(fmt::format("client {} crashes", index));
        client.crash(runtime().one_of({Crash::process, Crash::machine}));
      }
      co_await runtime().sleep(runtime().up_to(4 * kLease));
      client.disk().set_full(false);
      client.path().restore();
      client.start();
    }
  }

  Task<void> trouble_server() {
    while (!is_over()) {
      co_await runtime().sleep(runtime().up_to(60s));
      co_await fill_disk(&world_.server());
      co_await runtime().wait_for(world_.origin().changed(), 1s);
      runtime().trace("the server crashes");
      world_.server().crash(runtime().one_of({Crash::process, Crash::machine}));
      co_await runtime().sleep(runtime().up_to(2 * kLease));
      world_.server().disk().set_full(false);
      world_.server().start();
    }
  }

  Task<void> watch_origin() {
    std::array<std::array<Value, kSharedCells>, kFiles> before{};
    while (true) {
      co_await world_.origin().changed().wait();
      for (uint64_t file = 0; file < kFiles; ++file) {
        for (uint64_t cell = 0; cell < kSharedCells; ++cell) {
          const Value now = at_origin(file, cell);
          note_landing(std::exchange(before.at(file).at(cell), now), now);
        }
      }
    }
  }

  void note_landing(Value old, Value value) {
    landed_.insert(value);
    if (old == value || old == kNothing) return;
    if (value == kNothing) return runtime().fail(describe(old) + " was wiped out");
    if (write_of(value).acknowledged < write_of(old).began)
      runtime().fail(describe(value) + " landed on the later " + describe(old));
  }

  bool is_safe(Value value, const std::vector<std::string>& copies) {
    const Write& write = write_of(value);
    const auto holds_it = [&](const std::string& copy) { return value_in(copy, write.cell) == value; };
    if (at_origin(write.file, write.cell) == value || std::ranges::any_of(copies, holds_it)) return true;
    const auto replaces_it = [&](const Write& next) {
      return next.client == write.client && next.file == write.file && next.cell == write.cell &&
             next.began > write.began;
    };
    return write.cell < kSharedCells && (landed_.contains(value) || std::ranges::any_of(writes_, replaces_it));
  }

  World world_;
  std::vector<Handle> handles_;
  std::deque<Write> writes_;  // Each writes its own number, from 1.
  std::set<Value> landed_;    // In the shared cells at the origin, at some time.
  Scope watching_;
};

}  // namespace

LapseVerdict run_lapse_trial(uint64_t seed, const std::function<void(World&)>& plant) {
  LapseVerdict verdict;
  VirtualRuntime dice(seed);
  try {
    LapseRun run(dice);
    if (plant) plant(run.world());
    run.play();
    run.audit(verdict);
  } catch (const Failure& failure) {
    verdict.violation = failure.what();
  }
  return verdict;
}

}  // namespace tailorfs::sim
