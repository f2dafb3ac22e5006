#include "test/sim/random/trial.h"

#include <fmt/format.h>

#include <cerrno>

#include "common/base/planted_bug.h"
#include "test/sim/random/actor.h"
#include "test/sim/random/checker.h"
#include "test/sim/random/faults.h"

namespace tailorfs::sim {
namespace {

constexpr size_t kActorsPerClient = 2;
constexpr uint64_t kSteps = 300;  // Of all actors together.
constexpr uint64_t kStepsInTurn = 75;
constexpr uint64_t kMostFaults = 12;
constexpr Duration kRetransmission = 2s;

WorldOptions choose_world(const Trial& trial, VirtualRuntime& dice) {
  WorldOptions options{
      .seed = dice.random(), .clients = 3 + dice.below(4), .through_nfs_front = trial.through_nfs_front};
  SessionTerms& terms = options.server.terms;
  terms.model = trial.model;
  terms.polling.interval = dice.one_of<Duration>({500ms, 1s, 3s});
  terms.polling.max_interval = terms.polling.interval * dice.one_of({1, 1, 4});
  terms.polling.buffer = dice.one_of({2, 6, 1000, 1000});
  options.client.cache_size = dice.one_of<uint64_t>({0, 300 * KiB, 2 * MiB, GiB, GiB, GiB});
  terms.delegation.lease = dice.one_of<Duration>({3s, 20s});
  terms.delegation.expiry = dice.one_of<Duration>({4s, 10min, kNever});
  terms.delegation.renew = dice.one_of<Duration>({1s, 3s});
  options.server.held_files = dice.one_of<size_t>({4, 1000, 1000});
  if (trial.write_back != WriteBack::none) {
    terms.delegation.lease = 20min;  // Outlasts all outages: what a client delays past its lease has no promise.
    options.client.write_back = trial.write_back;
    options.client.flush_after = dice.one_of<Duration>({1s, 30s});
    options.client.cache_size = dice.one_of<uint64_t>({4 * MiB, GiB});
  }
  if (trial.gives_up) {
    options.client.retry_gap = dice.one_of<Duration>({1ms, 100ms, 1s});
    options.client.retry_limit = 1;
  }
  options.client.prefetch = dice.one_of({Prefetch::none, Prefetch::automatic, Prefetch::tree});
  options.path = {.round_trip = dice.one_of<Duration>({1ms, 40ms, 200ms}),
                  .jitter = dice.one_of<Duration>({0ms, 5ms, 100ms}),
                  .bits_per_second = dice.one_of<uint64_t>({0, 10'000'000, 100'000'000}),
                  .retransmission = kRetransmission};
  options.origin = {.delay = dice.one_of<Duration>({100us, 900us}),
                    .long_handles = dice.one_in(4),
                    .terse = dice.one_in(4),
                    .max_write = dice.one_of<uint32_t>({kMaxTransfer, kMaxTransfer, 32 * KiB})};
  return options;
}

class Run {
 public:
  Run(const Trial& trial, VirtualRuntime& dice)
      : world_(choose_world(trial, dice)),
        // The largest makes files of two cache blocks, with a cell across the boundary.
        playground_(world_, trial.cell_size.value_or(dice.one_of<uint64_t>({8, 1000, 1000, 20'000}))),
        pause_(dice.one_of<Duration>({2ms, 100ms, 600ms})),
        between_faults_(dice.one_of<Duration>({300ms, 2s, 10s})),
        programs_(world_.client_count()) {
    if (trial.plant) trial.plant(world_);
    for (size_t index = 0; index < kActorsPerClient * world_.client_count(); ++index) {
      actors_.emplace_back(playground_, index / kActorsPerClient);
    }
  }

  void play() {
    for (Actor& actor : actors_) world_.run(actor.settle_in(&actor == &actors_.front()));
    for (size_t client = 0; client < world_.client_count(); ++client) start_programs(client);
    Scope trouble;
    trouble.spawn(cause_faults());
    world_.run_until([this] { return steps_ >= kSteps && std::ranges::all_of(programs_, &Scope::empty); });
    trouble.cancel();
    world_.run_until([this] { return episodes_.empty(); });
  }

  void audit() {
    world_.run_for(kRetransmission + 1s);
    for (size_t client = 0; client < world_.client_count(); ++client) flush(client);
    // Whatever dead programs had sent has landed by now, or never will.
    for (Update& update : history().updates) update.ended = std::min(update.ended, runtime().now());
    for (size_t client = 0; client < world_.client_count(); ++client) playground_.note_flush(client);
    world_.run_for(terms().polling.max_interval + 1ms);
    for (size_t index = 0; index < actors_.size(); index += kActorsPerClient)
      world_.run(actors_[index].read_everything());

    runtime().trace("every machine loses power");
    for (size_t client = 0; client < world_.client_count(); ++client) crash_client(client, Crash::machine);
    world_.server().crash();
    crash_origin();
    world_.origin().start();
    world_.server().start();
    for (size_t client = 0; client < world_.client_count(); ++client) world_.client(client).start();
    world_.run(actors_.front().read_everything());
    actors_.front().inspect_origin();
  }

  History& history() { return playground_.history(); }
  const SessionTerms& terms() { return world_.server().options.terms; }

  void count(Verdict& verdict) {
    verdict.updates = history().updates.size();
    verdict.observations = history().observations.size();
    verdict.faults = faults_;
    for (const Actor& actor : actors_) verdict.time_outs += actor.time_outs();
    for (size_t client = 0; client < world_.client_count(); ++client) {
      const Path& path = world_.client(client).path();
      verdict.bytes_on_paths += path.bytes_up() + path.bytes_down();
    }
  }

 private:
  VirtualRuntime& runtime() { return world_.runtime(); }

  void start_programs(size_t client) {
    for (Actor& actor : actors_) {
      if (actor.client() == client) programs_[client].spawn(work(&actor));
    }
  }

  Task<void> work(Actor* actor) {
    while (steps_ < kSteps) {
      // Names are delayed only in folders that nobody fights over, so one client at a time does most of the work.
      const bool takes_turns = world_.client(actor->client()).options.write_back >= WriteBack::all;
      while (takes_turns && steps_ / kStepsInTurn % world_.client_count() != actor->client() && steps_ < kSteps) {
        co_await runtime().sleep(runtime().up_to(2s));
        if (runtime().one_in(30)) break;
      }
      ++steps_;
      co_await runtime().sleep(runtime().up_to(pause_));
      co_await actor->random_step();
    }
  }

  Task<void> cause_faults() {
    for (; faults_ < kMostFaults; ++faults_) {
      co_await await_next_fault(&world_, between_faults_);
      // A few outlast every time-out.
      const Duration outage = runtime().up_to(runtime().one_in(20) ? 100s : runtime().one_of<Duration>({10ms, 1s, 4s}));
      episodes_.spawn(mend_after(&runtime(), outage, break_something()));
    }
  }

  // Gives what mends it.
  std::function<void()> break_something() {
    const size_t index = runtime().below(world_.client_count());
    ClientMachine& client = world_.client(index);
    const auto announce = [&](std::string_view what) { runtime().trace(fmt::format("client {} {}", index, what)); };
    const uint64_t roll = runtime().below(100);
    if (roll < 35) {
      const Cut how = runtime().one_of({Cut::reset, Cut::silent, Cut::replies});
      announce(how == Cut::reset ? "is reset" : how == Cut::silent ? "is cut off" : "gets no replies");
      client.path().cut(how);
      return [&client] { client.path().restore(); };
    }
    // A first start needs room, and so does every whole file.
    if (roll < 40 && client.running() && terms().model != Model::whole_file) {
      announce("has a full disk");
      client.disk().set_full(true);
      return [&client] { client.disk().set_full(false); };
    }
    if (roll < 52) {
      announce("is killed");
      crash_client(index, Crash::process);
      return [&client] { client.start(); };
    }
    if (roll < 65) {
      const bool wiped = runtime().one_in(4) && !playground_.writes_back(index);
      announce(wiped ? "loses power and its disk" : "loses power");
      programs_[index].cancel();
      crash_client(index, Crash::machine);
      client.disk().set_full(false);
      if (wiped) client.disk().wipe();
      start_programs(index);
      return [&client] { client.start(); };
    }
    if (roll < 85) {
      const Crash how = runtime().one_of({Crash::process, Crash::machine});
      runtime().trace(how == Crash::process ? "the server is killed" : "the server loses power");
      world_.server().crash(how);
      return [this] { world_.server().start(); };
    }
    runtime().trace("the origin loses power");
    crash_origin();
    return [this] { world_.origin().start(); };
  }

  void flush(size_t client) {
    const Result<void> flushed = world_.run(world_.client(client).proxy().flush());
    // Changes to a removed file end as conflicts. If others did too, the checker finds them missing.
    if (!flushed && flushed.error().code != ESTALE) throw Failure(flushed.error().message);
  }

  void crash_client(size_t client, Crash how) {
    world_.client(client).crash(how);
    history().client_crashes.push_back({client, runtime().now()});
  }

  void crash_origin() {
    world_.origin().crash(runtime().one_in(2));
    history().origin_crashes.push_back(runtime().now());
  }

  World world_;
  Playground playground_;
  Duration pause_;
  Duration between_faults_;
  uint64_t steps_ = 0;
  uint64_t faults_ = 0;
  std::deque<Actor> actors_;
  std::deque<Scope> programs_;  // By client. They die with its machine.
  Scope episodes_;
};

}  // namespace

Verdict run_trial(const Trial& trial) {
  Verdict verdict;
  VirtualRuntime dice(trial.seed);
  try {
    Run run(trial, dice);
    run.play();
    run.audit();
    run.count(verdict);
    SessionTerms promise = run.terms();
    promise.model = trial.judged_as.value_or(trial.model);
    verdict.violation = find_violation(run.history(), promise);
  } catch (const Failure& failure) {
    verdict.violation = failure.what();
  }
  planted_bug = Bug::none;
  return verdict;
}

}  // namespace tailorfs::sim
