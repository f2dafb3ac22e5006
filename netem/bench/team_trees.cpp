// Source trees under the `team` profile: one client's everyday commands, and trees that change hands.
#include "netem/bench/chores.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/team.h"

namespace tailorfs::bench {
namespace {

constexpr double kRoundTripsAllowed = 10;
constexpr const char* kFlushAll = "tailorfs flush .";
constexpr const char* kGitStatus = "[[ -z $(git -C work status --porcelain) ]]";
constexpr const char* kCheckout = "git -C work checkout -q changed";
// Of every file but git's own.
constexpr const char* kChecksum = "find . -name .git -prune -o -type f -print0 | sort -z | xargs -0 -r cksum | cksum";

// Equal work then gives equal commits.
std::string with_fixed_author(const std::string& script) {
  return "export GIT_{AUTHOR,COMMITTER}_{NAME=bench,EMAIL=bench@example.org,DATE=2020-01-01T00:00:00Z}\n" + script;
}

// It changes nothing.
std::string state_of_work() {
  return fmt::format(
      "git -C work fsck --no-dangling; git -C work rev-parse HEAD; git -C work --no-optional-locks status -s; {}",
      kChecksum);
}

// Makes a bare repository of the tree, and gives the command that clones it into "work". The branch "changed" differs
// from "main" in 100 files all over the tree, and "topic" has ten commits that each change three others.
std::string clone_of(const Tree& tree) {
  const std::string folder = lab::scratch_folder("repository");
  long_shell(folder, with_fixed_author(fmt::format(R"sh(
    cp -a '{}/tree' . && cd tree
    git init -q -b main && git add -A && git commit -q -m Import
    mapfile -t -d '' files < <(find . -name .git -prune -o -type f -print0 | LC_ALL=C sort -z)
    step=$((${{#files[@]}} / 100))
    git checkout -q -b changed
    for i in {{0..99}}; do echo changed >>"${{files[i * step]}}"; done
    git commit -q -a -m Change
    git checkout -q -b topic main
    for i in {{0..29}}; do
      echo topic >>"${{files[3 * i * step + 1]}}"
      if ((i % 3 == 2)); then git commit -q -a -m "Step $i"; fi
    done
    git checkout -q main
    git clone -q --bare --no-local . ../bare.git)sh",
                                                   tree.folder)));
  return fmt::format("git clone -q 'file://{}/bare.git' work", folder);
}

// Does the same on the local disk and through the first client of a team.
class BesideDisk {
 public:
  // Both start as `setup` leaves a new folder.
  BesideDisk(Run& run, const Tree& tree, const std::string& setup = ":")
      : run_(run),
        tree_(tree),
        disk_(Chore{.setup = setup}.new_origin()),
        team_(run, Chore{.setup = setup}.new_origin()) {}

  Team& team() { return team_; }

  // `synced` is a pattern for the files that the script syncs.
  void compare(const std::string& name, const std::string& script, const std::string& synced = "/dev/null") {
    const std::string workload = fmt::format("{}, {}", name, tree_.title());
    const std::string work = with_fixed_author(script);
    settle_disk();
    const double local = run_.add(measure(local_disk(), workload, [&] { long_shell(disk_, work); })).seconds;
    settle_disk();
    const double ours = run_.add(team_.measure(team_.first(), workload, work)).seconds;
    team_.first().shell(kFlushAll);
    const uint64_t bytes = std::stoull(long_shell(disk_, fmt::format("cat {} | wc -c", synced)));
    const double allowed =
        2 * local + kRoundTripsAllowed * to_seconds(run_.link.shape.round_trip) + link_seconds(run_, bytes);
    run_.at_most(1, fmt::format("of the time allowed: {}, {}", name, tree_.name), ours / allowed);
  }

  void require_same(const std::string& script) { team_.require_everywhere(script, long_shell(disk_, script)); }

 private:
  Run& run_;
  const Tree& tree_;
  std::string disk_;
  Team team_;
};

void work_in_new_clone(Run& run, const Tree& tree, const std::string& clone) {
  BesideDisk both(run, tree);
  both.compare("git clone", clone, "work/.git/objects/pack/*");
  both.compare("git checkout", kCheckout);
  both.compare("git rebase", "git -C work rebase -q changed origin/topic");
  both.compare("git worktree add", "git -C work worktree add -q ../second main");
  both.require_same(state_of_work());
}

void work_in_old_clone(Run& run, const Tree& tree, const std::string& clone) {
  BesideDisk both(run, tree, clone);
  both.team().first().shell(kGitStatus);
  both.compare("git checkout in an old clone", kCheckout);
  both.require_same(state_of_work());
}

void unpack_and_remove_beside_disk(Run& run, const Tree& tree) {
  const Chore unpacking = unpack("tar -x", tree);
  BesideDisk both(run, tree);
  both.compare(unpacking.name, unpacking.script);
  both.require_same(kChecksum);
  both.compare("rm -r", "rm -r tree");
  both.require_same("ls -A");
}

void compare_handovers(Run& run, const std::string& clone, const std::string& name, const std::string& reading) {
  const std::string state = long_shell(Chore{.setup = clone}.new_origin(), state_of_work());
  uint64_t handed_over = 0;
  const auto read_after = [&](const std::string& event, const std::function<void(Team::Member&)>& finish) {
    Team team(run);
    Team::Member& writer = team.first();
    writer.shell(clone);
    finish(writer);
    const uint64_t sent = writer.wan().traffic().bytes_up;
    const Measurement read = run.add(team.measure(team.second(), fmt::format("{}, {}", name, event), reading));
    handed_over = writer.wan().traffic().bytes_up - sent;
    require_right(team.second().shell(state_of_work()) == state, "what the second client sees");
    return read.seconds;
  };
  const double cold = read_after("cold", [](Team::Member& writer) {
    require_right(writer.mount().unmount().status == 0, "the status of umount");
  });
  const double flushed = read_after("after a flush", [](Team::Member& writer) { writer.shell(kFlushAll); });
  const double vanished = read_after("after a flush, with the writer gone", [](Team::Member& writer) {
    writer.shell(kFlushAll);
    writer.wan().cut(netem::Relay::Cut::silent);
  });
  const double unflushed = read_after("without a flush", [](Team::Member& /*writer*/) {});
  run.at_most(1.5, fmt::format("times the cold time: {}, after a flush", name), flushed / cold);
  run.at_most(1.5, fmt::format("times the cold time: {}, with the writer gone", name), vanished / cold);
  run.at_most(1.5, fmt::format("times the cold time: {}, without a flush, less the writer's bytes", name),
              (unflushed - link_seconds(run, handed_over)) / cold);
}

void check_out_beside_reader(Run& run, const std::string& clone) {
  const std::string state = long_shell(Chore{.setup = clone + "; " + kCheckout}.new_origin(), state_of_work());
  const auto check_out = [&](const std::string& workload, const std::string& looking) {
    Team team(run);
    team.first().shell(clone + "; " + kFlushAll);
    team.second().shell(looking);
    const double seconds = run.add(team.measure(team.first(), workload, kCheckout)).seconds;
    team.require_everywhere(state_of_work(), state);
    return seconds;
  };
  const double alone = check_out("git checkout, alone", ":");
  const double watched =
      check_out("git checkout, after the other has read all", fmt::format("{}; {}", kGitStatus, kChecksum));
  run.at_most(kRoundTripsAllowed, "round trips more for a checkout beside an idle reader",
              run.round_trips(watched - alone));
}

}  // namespace

void team_git(Run& run) {
  for (const Tree& tree : {header_tree(), perl_tree(), cmake_tree()}) {
    const std::string clone = clone_of(tree);
    work_in_new_clone(run, tree, clone);
    work_in_old_clone(run, tree, clone);
    unpack_and_remove_beside_disk(run, tree);
  }
}

void team_handover(Run& run) {
  const std::string clone = clone_of(header_tree());
  // A plain `git status` makes a lock file, and any change waits for the lease of a client that has vanished.
  compare_handovers(run, clone, "git status", "[[ -z $(git -C work --no-optional-locks status --porcelain) ]]");
  compare_handovers(run, clone, "read every file", kChecksum);
  check_out_beside_reader(run, clone);
  list_after_one_more(run);
}

}  // namespace tailorfs::bench
