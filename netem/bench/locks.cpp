// What locks cost one client, and how soon they pass between two.
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <future>

#include "common/base/unique_fd.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/steps.h"
#include "netem/bench/team.h"
#include "test/lab/files.h"

namespace tailorfs::bench {
namespace {

constexpr int kLockRounds = 7;

void read_transactions(Run& run, Team& team) {
  constexpr int kTransactions = 1000;
  const std::string queries = lab::scratch_folder("queries") + "/reads.sql";
  std::string text;
  for (int row = 1; row <= kTransactions; ++row) text += fmt::format("select v from t where k = {};\n", row);
  lab::write_file(queries, text);
  const std::string make = fmt::format(
      "sqlite3 t.db 'create table t(k integer primary key, v); insert into t select value, value from "
      "generate_series(1, {})'",
      kTransactions);
  const std::string disk = lab::scratch_folder("local");
  long_shell(disk, make);
  team.first().shell(make + "; tailorfs flush .");

  const std::string workload = fmt::format("{} SQLite read transactions", kTransactions);
  const auto reading = [&](const Contender& contender, const std::string& folder) {
    // The shell's clock is finer than our wait for a process.
    const std::string script = fmt::format(
        "start=$EPOCHREALTIME; rows=$(sqlite3 t.db '.read {}'); echo $((${{EPOCHREALTIME/./}} - ${{start/./}})); "
        "[[ $rows == $(seq {}) ]]",
        queries, kTransactions);
    long_shell(folder, script);
    return [&workload, contender, folder, script] {
      std::string microseconds;
      Measurement measured = measure(contender, workload, [&] { microseconds = long_shell(folder, script); });
      measured.seconds = std::stod(microseconds) / 1e6;
      return measured;
    };
  };
  const std::vector<Measurement> medians =
      run.race(kLockRounds, {reading(team.contender(team.first()), team.first().mount().path()),
                             reading({.name = "local disk", .front = "local"}, disk)});
  run.at_most(3, "times the local disk's time for SQLite's reads", medians[0].seconds / medians[1].seconds);
  run.at_most(0, "calls for those reads", static_cast<double>(medians[0].working_calls()));
}

// Gives the round trips from a release until the other client's waiter has the lock, and has read what was written.
double hand_over(Run& run, Team& team, const std::string& name, bool writes) {
  lab::write_file(team.first().mount() / name, "0");
  const std::array members{&team.first(), &team.second()};
  std::array<UniqueFd, 2> files;
  for (size_t side = 0; side < 2; ++side)
    files.at(side) = UniqueFd(open((members.at(side)->mount() / name).c_str(), O_RDWR | O_CLOEXEC));
  require_right(flock(files[0].get(), LOCK_EX) == 0, "the first lock");

  std::vector<Measurement> turns;
  for (int turn = 0; turn < kLockRounds; ++turn) {
    const int holder = files.at(turn % 2).get();
    const int waiter = files.at(1 - turn % 2).get();
    Team::Member& next = *members.at(1 - turn % 2);
    const char mark = static_cast<char>('a' + turn);
    auto taken = std::async(std::launch::async, [&] {
      char seen = mark;
      return flock(waiter, LOCK_EX) == 0 && (!writes || pread(waiter, &seen, 1, 0) == 1) && seen == mark;
    });
    require_right(lab::eventually([&] {
                    return lab::output_of({"tailorfs", "status", next.mount().path()}).find(", and waits for") !=
                           std::string::npos;
                  }),
                  "the wait");
    require_right(!writes || pwrite(holder, &mark, 1, 0) == 1, "the write");
    std::future<int> released;
    const char* workload = writes ? "pass a lock on, and read a byte written under it" : "pass a lock on";
    turns.push_back(measure(team.contender(next), workload, [&] {
      released = std::async(std::launch::async, [holder] { return flock(holder, LOCK_UN); });
      require_right(taken.get(), "what the next holder reads");
    }));
    require_right(released.get() == 0, "the release");
  }
  return run.round_trips(run.add(median(turns)).seconds);
}

}  // namespace

void file_locks(Run& run) {
  Team team(run);
  read_transactions(run, team);
  run.at_most(2, "round trips until the next client has a lock", hand_over(run, team, "bare", false));
  // The byte takes a call to be flushed, one for the file's new state, and one to be read.
  run.at_most(2 + 3, "round trips until it also has a byte that was written under it",
              hand_over(run, team, "guarding", true));
}

}  // namespace tailorfs::bench
