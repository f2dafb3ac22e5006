#include "test/sim/random/lock_trial.h"

#include <fmt/format.h>
#include <sys/file.h>

#include <cstring>

#include "common/async/race.h"
#include "proxy-client/front/library/library_front.h"
#include "test/sim/random/faults.h"
#include "test/sim/random/lock_ledger.h"
#include "test/sim/random/play_trial.h"
#include "test/sim/world/user.h"

namespace tailorfs::sim {
namespace {

constexpr size_t kLockClients = 3;
constexpr uint64_t kLockSteps = 60;
constexpr Duration kLockLease = DelegationTerms().lease;
// Longer than a client takes to notice a dead connection and make another.
constexpr Duration kTimeToRejoin = 45s;

// A value of eight bytes, and the lock that guards it.
struct Guarded {
  const char* lock_file;
  const char* data_file;
  off_t offset;
  bool is_range;
};
// The last has a file of its own, which is opened under the lock. A lapse fences only the locked file.
constexpr std::array kGuarded{Guarded{"cells", "cells", 0, true}, Guarded{"cells", "cells", 8, true},
                              Guarded{"cells", "cells", 70'000, true}, Guarded{"tally", "tally", 0, false},
                              Guarded{"guard", "aside", 0, false}};

WorldOptions choose_lock_world(VirtualRuntime& dice) {
  WorldOptions options{.seed = dice.random(), .clients = kLockClients};
  SessionTerms& terms = options.server.terms;
  terms.model = dice.one_of({Model::close_to_open, Model::whole_file, Model::polling, Model::polling, Model::delegation,
                             Model::delegation, Model::delegation});
  if (terms.model == Model::polling && !dice.one_in(3)) options.client.write_back = WriteBack::data;
  if (terms.model == Model::delegation)
    options.client.write_back = dice.one_of({WriteBack::none, WriteBack::data, WriteBack::all, WriteBack::until_sync});
  options.client.flush_after = dice.one_of<Duration>({1s, 5min});
  options.path = {.round_trip = dice.one_of<Duration>({1ms, 40ms}), .jitter = dice.one_of<Duration>({0ms, 5ms})};
  return options;
}

class LockRun {
 public:
  explicit LockRun(VirtualRuntime& dice)
      : world_(choose_lock_world(dice)),
        has_lapses_(dice.one_in(3)),
        pause_(dice.one_of<Duration>({20ms, 500ms, 3s})),
        steps_in_turn_(dice.one_of<uint64_t>({0, 0, 8})) {
    for (const Guarded& value : kGuarded) {
      ledgers_.emplace_back(fmt::format("{} at {}", value.data_file, value.offset));
      world_.tree().put(value.lock_file, "");
      world_.tree().put(value.data_file, "");
    }
    world_.run_for(3s);
    runtime().trace(fmt::format("{}, write-back {}", model_name(world_.server().options.terms.model),
                                static_cast<int>(world_.client(0).options.write_back)));
  }

  World& world() { return world_; }

  LockTrialVerdict play() {
    for (size_t client = 0; client < kLockClients; ++client) hosts_[client].running.spawn(start_programs(client));
    Scope trouble;
    trouble.spawn(cause_faults());
    const auto is_idle = [](const Host& host) { return host.running.empty(); };
    world_.run_until([&] { return trouble.empty() && std::ranges::all_of(hosts_, is_idle); });

    for (size_t client = 0; client < kLockClients; ++client) world_.run(checked(look_at_all(client)));
    world_.run_for(1s);
    const LockStatus left = world_.server().proxy().status().locks.value();
    if (left.held + left.waiting > 0) throw Failure("a lock is left at the server");
    for (size_t client = 0; client < kLockClients; ++client) {
      const Result<void> flushed = world_.run(world_.client(client).proxy().flush());
      if (!flushed && hosts_[client].lapses == 0) throw Failure(flushed.error().message);
    }
    return verdict_;
  }

 private:
  struct Host {
    uint64_t lapses = 0;
    bool is_lapsing = false;
    std::optional<LibraryFront> front;
    Scope running;
  };
  // A program's descriptor of a file that it locks.
  struct LockOpen {
    int fd = -1;
    uint64_t lapses = 0;  // Those that were over when it was opened.
  };

  VirtualRuntime& runtime() { return world_.runtime(); }
  size_t value_count() const { return kGuarded.size() - (has_lapses_ ? 1 : 0); }

  Task<void> start_programs(size_t client) {
    co_await world_.client(client).mount().root();
    hosts_[client].front.emplace(runtime(), world_.client(client).proxy().files(), kOwner, 022);
    Scope both;
    both.spawn(checked(work(client)));
    both.spawn(checked(work(client)));
    co_await both.join();
  }

  Task<void> checked(Task<void> program) {
    try {
      co_await program;
    } catch (const Failure& failure) {
      runtime().fail(failure.what());
    }
  }

  Task<void> work(size_t client) {
    std::map<std::string, LockOpen> opens;
    while (true) {
      do {
        co_await runtime().sleep(runtime().up_to(pause_));
      } while (steps_in_turn_ > 0 && steps_ / steps_in_turn_ % kLockClients != client && steps_ < kLockSteps);
      if (steps_++ >= kLockSteps) break;
      const size_t index = runtime().below(value_count());
      co_await step(client, index, &opens[kGuarded.at(index).lock_file], true);
    }
    for (const auto& [name, open] : opens) {
      if (open.fd >= 0) succeeds(client, open, co_await hosts_[client].front->close(open.fd));
    }
  }

  Task<void> look_at_all(size_t client) {
    for (size_t index = 0; index < value_count(); ++index) {
      LockOpen open;
      co_await step(client, index, &open, false);
    }
  }

  bool succeeds(size_t client, const LockOpen& open, CallResult result) {
    if (result >= 0) return true;
    const Host& host = hosts_[client];
    if (result != -EIO || (!host.is_lapsing && host.lapses == open.lapses))
      throw Failure(fmt::format("a call of client {} failed with errno {}", client, -result));
    ++verdict_.losses;
    return false;
  }

  Task<CallResult> lock(size_t client, const Guarded* value, int fd, int operation) {
    LibraryFront& front = *hosts_[client].front;
    if (!value->is_range) co_return co_await front.lock_file(fd, operation);
    const int kind = operation & ~LOCK_NB;
    struct flock range{.l_type = F_UNLCK, .l_start = value->offset, .l_len = sizeof(uint64_t)};
    if (kind != LOCK_UN) range.l_type = kind == LOCK_SH ? F_RDLCK : F_WRLCK;
    co_return co_await front.lock_range(fd, kind == operation ? F_OFD_SETLKW : F_OFD_SETLK, &range);
  }

  // Unless it `is_random`, it only waits for a shared lock, reads, and closes.
  Task<void> step(size_t client, size_t index, LockOpen* open, bool is_random) {
    Host& host = hosts_[client];
    const Guarded& value = kGuarded.at(index);
    if (open->fd < 0) {
      open->lapses = host.lapses;
      open->fd = static_cast<int>(co_await host.front->open(value.lock_file, O_RDWR, 0));
      if (!succeeds(client, *open, open->fd)) co_return;
    }
    const bool writes = is_random && !runtime().one_in(4);
    const int operation = (writes ? LOCK_EX : LOCK_SH) | (is_random && runtime().one_in(4) ? LOCK_NB : 0);
    const Duration patience = is_random && runtime().one_in(6) ? runtime().up_to(200ms) : VirtualRuntime::kPatience;
    CallResult locked = -EAGAIN;
    co_await ends_before(assign(&locked, lock(client, &value, open->fd, operation)), runtime().sleep(patience));
    if (locked == -EAGAIN) {
      ++verdict_.refusals;
      co_return;
    }

    bool is_sound = succeeds(client, *open, locked);
    if (is_sound) {
      ++verdict_.holds;
      LockLedger::Hold& hold = ledgers_.at(index).enter(client, writes, host.is_lapsing);
      is_sound = co_await use_value(index, &hold, *open);
      ledgers_.at(index).leave(hold);
    }
    if (is_sound && is_random && !runtime().one_in(4)) {
      const CallResult unlocked = co_await lock(client, &value, open->fd, LOCK_UN);
      if (succeeds(client, *open, unlocked)) co_return;
    }
    succeeds(client, *open, co_await host.front->close(std::exchange(open->fd, -1)));
  }

  Task<bool> use_value(size_t index, const LockLedger::Hold* hold, LockOpen open) {
    LibraryFront& front = *hosts_[hold->client].front;
    const Guarded& value = kGuarded.at(index);
    LockLedger& ledger = ledgers_.at(index);
    const auto is_good = [&](CallResult result) { return succeeds(hold->client, open, result); };
    const bool is_aside = std::string_view(value.data_file) != value.lock_file;
    CallResult fd = open.fd;
    if (is_aside) fd = co_await front.open(value.data_file, O_RDWR, 0);

    std::array<char, sizeof(uint64_t)> bytes{};
    const CallResult count = co_await front.read(static_cast<int>(fd), bytes, value.offset);
    if (!is_good(count)) co_return false;
    runtime().trace(
        fmt::format("client {} holds value {}, and reads {}", hold->client, index, std::bit_cast<uint64_t>(bytes)));
    ledger.note_read(*hold, std::bit_cast<uint64_t>(bytes));
    co_await runtime().sleep(runtime().up_to(pause_));
    if (hold->is_exclusive) {
      const uint64_t next = ++last_value_;
      bytes = std::bit_cast<decltype(bytes)>(next);
      ledger.note_write(*hold, next);
      const std::string_view data(bytes.data(), bytes.size());
      CallResult result = co_await front.write(static_cast<int>(fd), data, value.offset);
      const bool syncs = result >= 0 && runtime().one_in(2);
      if (syncs) result = co_await front.sync(static_cast<int>(fd));
      runtime().trace(
          fmt::format("client {} has written {} to value {}; synced: {}", hold->client, next, index, syncs));
      if (!is_good(result)) co_return false;
      if (syncs) ledger.note_sync(next);
    }
    if (is_aside) is_good(co_await front.close(static_cast<int>(fd)));
    co_return true;
  }

  Task<void> cause_faults() {
    while (steps_ < kLockSteps) {
      co_await await_next_fault(&world_, 8 * pause_);
      const size_t client = runtime().below(kLockClients);
      const uint64_t roll = runtime().below(100);
      const bool is_long = has_lapses_ && roll < 60 && runtime().one_in(3);
      runtime().trace(fmt::format("fault {}, client {}, long {}", roll, client, is_long));
      const Duration outage = is_long ? kLockLease + runtime().up_to(kLockLease) : runtime().up_to(1s);
      if (roll < 30) {
        co_await cut(client, outage);
      } else if (roll < 60) {
        co_await restart(client, outage);
      } else if (roll < 90) {
        const Crash how = runtime().one_of({Crash::process, Crash::machine});
        world_.server().crash(how);
        co_await runtime().sleep(outage);
        world_.server().start();
        if (how == Crash::machine) co_await runtime().sleep(kTimeToRejoin);
      } else {
        world_.origin().crash(runtime().one_in(2));
        for (LockLedger& ledger : ledgers_) ledger.note_origin_crash();
        co_await runtime().sleep(outage);
        world_.origin().start();
      }
    }
  }

  Task<void> cut(size_t client, Duration outage) {
    Path& path = world_.client(client).path();
    path.cut(runtime().one_of({Cut::reset, Cut::silent, Cut::replies}));
    if (outage < kLockLease) {
      co_await runtime().sleep(outage);
      co_return path.restore();
    }
    co_await runtime().sleep(kLockLease);
    begin_lapse(client);
    co_await runtime().sleep(outage - kLockLease);
    path.restore();
    co_await end_lapse(client);
  }

  Task<void> restart(size_t client, Duration outage) {
    Host& host = hosts_[client];
    host.running.cancel();
    host.front.reset();
    world_.client(client).crash(runtime().one_of({Crash::process, Crash::process, Crash::machine}));
    for (LockLedger& ledger : ledgers_) ledger.note_crash(client);
    if (outage >= kLockLease) begin_lapse(client);
    co_await runtime().sleep(outage);
    world_.client(client).start();
    host.running.spawn(start_programs(client));
    if (host.is_lapsing) co_await end_lapse(client);
  }

  void begin_lapse(size_t client) {
    hosts_[client].is_lapsing = true;
    for (LockLedger& ledger : ledgers_) ledger.note_lapse(client);
  }

  Task<void> end_lapse(size_t client) {
    co_await runtime().sleep(kTimeToRejoin);
    hosts_[client].is_lapsing = false;
    ++hosts_[client].lapses;
  }

  World world_;
  const bool has_lapses_;
  const Duration pause_;
  const uint64_t steps_in_turn_;  // Unless zero, one client at a time works, and so keeps its rights.
  std::vector<LockLedger> ledgers_;
  uint64_t steps_ = 0;
  uint64_t last_value_ = 0;
  LockTrialVerdict verdict_;
  std::array<Host, kLockClients> hosts_;
};

}  // namespace

LockTrialVerdict run_lock_trial(uint64_t seed, const std::function<void(World&)>& plant) {
  return play_trial<LockRun>(seed, plant);
}

}  // namespace tailorfs::sim
