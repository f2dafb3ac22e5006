#include <charconv>
#include <cstdlib>

#include "common/base/planted_bug.h"
#include "test/sim/random/checker.h"
#include "test/sim/random/front_trial.h"
#include "test/sim/random/lapse_trial.h"
#include "test/sim/random/lock_trial.h"
#include "test/sim/random/peer_faults.h"
#include "test/sim/random/sync_trial.h"
#include "test/sim/random/trial.h"
#include "test/sim/random/twin_trial.h"
#include "test/sim/random/version_trial.h"
#include "test/support/catch.h"

namespace tailorfs::sim {
namespace {

constexpr uint64_t kCellForDeltas = 160'000;  // Files get up to 15 blocks.

struct Seeds {
  uint64_t first = 1;
  uint64_t last = 100;
};

// TAILORFS_SEEDS is one seed, or FIRST-LAST.
Seeds chosen_seeds() {
  const char* setting = std::getenv("TAILORFS_SEEDS");
  if (setting == nullptr) return {};
  const std::string_view text = setting;
  const auto number = [text](std::string_view digits) {
    uint64_t value = 0;
    const auto [end, failure] = std::from_chars(digits.begin(), digits.end(), value);
    if (failure != std::errc() || end != digits.end()) FAIL("TAILORFS_SEEDS is '" << text << "'; write 17 or 1-10000");
    return value;
  };
  const size_t dash = text.find('-');
  const Seeds seeds{number(text.substr(0, dash)),
                    number(dash == std::string_view::npos ? text : text.substr(dash + 1))};
  REQUIRE(seeds.first <= seeds.last);
  return seeds;
}

void check_every_seed(Trial trial) {
  const Seeds seeds = chosen_seeds();
  for (trial.seed = seeds.first; trial.seed <= seeds.last; ++trial.seed) {
    INFO("TAILORFS_SEEDS=" << trial.seed);
    trial.through_nfs_front = trial.seed % 2 == 0;
    const Verdict verdict = run_trial(trial);
    INFO(verdict.violation.value_or(""));
    CHECK(!verdict.violation.has_value());
  }
}

// Each seed takes the next kind of session.
Trial kind_for(uint64_t seed) {
  const std::array<Trial, 7> kinds{{{.model = Model::close_to_open},
                                    {.model = Model::polling},
                                    {.model = Model::delegation},
                                    {.model = Model::whole_file},
                                    {.model = Model::polling, .write_back = WriteBack::data},
                                    {.model = Model::delegation, .write_back = WriteBack::data},
                                    {.model = Model::delegation, .write_back = WriteBack::all}}};
  Trial trial = kinds.at(seed % kinds.size());
  trial.seed = seed;
  return trial;
}

// The first violation in a thousand seeds.
std::string first_violation(Trial trial) {
  for (trial.seed = 1; trial.seed <= 1000; ++trial.seed) {
    if (const Verdict verdict = run_trial(trial); verdict.violation) {
      INFO("seed " << trial.seed << " must pass without the planted bug");
      REQUIRE(!run_trial({trial.seed, trial.model, trial.write_back}).violation);
      return *verdict.violation;
    }
  }
  return "";
}

TEST_CASE("random runs keep the promise of close-to-open", "[random]") {
  check_every_seed({.model = Model::close_to_open});
}

TEST_CASE("random runs keep the promise of polling", "[random]") { check_every_seed({.model = Model::polling}); }

TEST_CASE("random runs keep the promise of delegation", "[random]") { check_every_seed({.model = Model::delegation}); }

TEST_CASE("random runs with write-back keep the promise of polling", "[random]") {
  check_every_seed({.model = Model::polling, .write_back = WriteBack::data});
}

TEST_CASE("random runs with write-back keep the promise of delegation", "[random]") {
  check_every_seed({.model = Model::delegation, .write_back = WriteBack::data});
}

TEST_CASE("random runs with delayed names keep the promise of delegation", "[random]") {
  check_every_seed({.model = Model::delegation, .write_back = WriteBack::all});
}

TEST_CASE("random runs under until-sync keep the promise of delegation", "[random]") {
  check_every_seed({.model = Model::delegation, .write_back = WriteBack::until_sync});
}

// Whether some seed shows the bug with this message, and is clean without it.
bool catches(const auto& run_trial, Bug bug, std::string_view as) {
  for (uint64_t seed = 1; seed <= 1000; ++seed) {
    const auto verdict = run_trial(seed, [bug](World& /*world*/) { planted_bug = bug; });
    if (verdict.violation.value_or("").find(as) != std::string::npos) return !run_trial(seed, {}).violation;
  }
  return false;
}

TEST_CASE("random programs under until-sync lose nothing synced, show nothing stale, and leave a prefix", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    CHECK(run_sync_trial(seed).violation.value_or("") == "");
  }
}

TEST_CASE("runs under until-sync lose unsynced steps, and catch a bug against each promise", "[unsanitized]") {
  SyncVerdict sum;
  for (uint64_t seed = 1; seed <= 10; ++seed) {
    const SyncVerdict verdict = run_sync_trial(seed);
    sum.steps_taken_back += verdict.steps_taken_back;
    sum.synced_checked += verdict.synced_checked;
    sum.looks_checked += verdict.looks_checked;
  }
  CHECK(sum.steps_taken_back > 10);
  CHECK(sum.synced_checked > 5);
  CHECK(sum.looks_checked > 50);

  CHECK(catches(run_sync_trial, Bug::sync_stops_at_journal, "was synced, and is lost"));
  CHECK(catches(run_sync_trial, Bug::keeps_returned_grant, "saw a stale"));
  CHECK(catches(run_sync_trial, Bug::sends_before_journal_sync, "is no prefix"));
}

TEST_CASE("random locks exclude each other, and each holder sees what earlier ones wrote", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    CHECK(run_lock_trial(seed).violation.value_or("") == "");
  }
}

TEST_CASE("runs with locks have refusals and lost leases in them, and catch an early grant", "[unsanitized]") {
  LockTrialVerdict sum;
  for (uint64_t seed = 1; seed <= 30; ++seed) {
    const LockTrialVerdict verdict = run_lock_trial(seed);
    sum.holds += verdict.holds;
    sum.refusals += verdict.refusals;
    sum.losses += verdict.losses;
  }
  CHECK(sum.holds > 1000);
  CHECK(sum.refusals > 100);
  CHECK(sum.losses > 0);

  CHECK(catches(run_lock_trial, Bug::lock_before_data, "where an earlier holder wrote"));
  CHECK(catches(run_lock_trial, Bug::lock_in_grace, "both hold the lock"));
}

TEST_CASE("random runs under whole-file keep the promise for names, and invent no content", "[random]") {
  check_every_seed({.model = Model::whole_file});
}

TEST_CASE("random opens and closes keep the promise of whole-file", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    CHECK(run_version_trial(seed).violation.value_or("") == "");
  }
}

TEST_CASE("runs of opens and closes have conflicts and time-outs in them, and catch either proxy skipping its syncs",
          "[unsanitized]") {
  VersionVerdict sum;
  for (uint64_t seed = 1; seed <= 6; ++seed) {
    const VersionVerdict verdict = run_version_trial(seed);
    CHECK(verdict.stores > 10);
    CHECK(verdict.reads > 30);
    sum.conflicts += verdict.conflicts;
    sum.time_outs += verdict.time_outs;
  }
  CHECK(sum.conflicts > 0);
  CHECK(sum.time_outs > 0);

  const auto is_caught = [](const std::function<void(World&)>& plant, std::string_view as) {
    for (uint64_t seed = 1; seed <= 1000; ++seed) {
      if (run_version_trial(seed, plant).violation.value_or("").find(as) != std::string::npos) return true;
    }
    return false;
  };
  CHECK(is_caught([](World& world) { world.client(0).disk().skip_file_syncs(); }, "is lost"));
  // The server finds its staging damaged, and holds the half stored file back.
  CHECK(is_caught([](World& world) { world.server().disk().skip_file_syncs(); }, "stall"));
}

TEST_CASE("random runs in which calls time out keep the promise of every model", "[random]") {
  const Seeds seeds = chosen_seeds();
  uint64_t time_outs = 0;
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    const Trial kind = kind_for(seed);
    INFO("TAILORFS_SEEDS=" << seed);
    const Verdict verdict = run_trial({seed, kind.model, kind.write_back, true});
    CHECK(verdict.violation.value_or("") == "");
    time_outs += verdict.time_outs;
  }
  CHECK(time_outs >= seeds.last - seeds.first);
}

TEST_CASE("random runs with faulty peers keep the promise of every model", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    PeerTally tally;
    Trial trial = kind_for(seed);
    trial.plant = [&](World& world) { add_faulty_peers(world, &tally); };
    if (seed % 5 == 0) trial.cell_size = kCellForDeltas;
    CHECK(run_trial(trial).violation.value_or("") == "");
  }
}

TEST_CASE("random opens and closes with faulty peers keep the promise of whole-file", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    PeerTally tally;
    CHECK(run_version_trial(seed, [&](World& world) { add_faulty_peers(world, &tally); }).violation.value_or("") == "");
  }
}

TEST_CASE("runs with peers take, reject and keep blocks, and catch a client that does not check them",
          "[unsanitized]") {
  PeerTally tally;
  Trial trial{.plant = [&](World& world) { add_faulty_peers(world, &tally); }, .cell_size = kCellForDeltas};
  const auto has_seen_all = [&] {
    return tally.bytes_from_peers > 0 && tally.rejected_blocks > 0 && tally.bytes_unchanged > 0;
  };
  for (; trial.seed <= 20 && !has_seen_all(); ++trial.seed) REQUIRE(!run_trial(trial).violation);
  CHECK(has_seen_all());

  const auto plant = [&](World& world) {
    add_faulty_peers(world, &tally);
    planted_bug = Bug::unchecked_peer_block;
  };
  CHECK(first_violation({.plant = plant}).find(" saw ") != std::string::npos);
}

TEST_CASE("random calls with delayed names have the same outcomes as on a twin of the origin", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    CHECK(run_twin_trial(seed).violation.value_or("") == "");
  }
}

TEST_CASE("a listing shows the delayed mtime of a new file whose name has been flushed") {
  CHECK(run_twin_trial(4201).violation.value_or("") == "");
}

TEST_CASE("runs beside a twin delay and refuse many changes, and catch a client that skips its syncs",
          "[unsanitized]") {
  TwinVerdict sum;
  bool caught = false;
  for (uint64_t seed = 1; seed <= 10; ++seed) {
    const TwinVerdict verdict = run_twin_trial(seed);
    sum = {{}, sum.changes + verdict.changes, sum.delayed + verdict.delayed, sum.refusals + verdict.refusals};
    const auto plant = [](World& world) { world.client(0).disk().skip_file_syncs(); };
    caught = caught || run_twin_trial(seed, plant).violation;
  }
  CHECK(sum.delayed > sum.changes / 3);
  CHECK(sum.refusals > sum.changes / 3);
  CHECK(caught);
}

TEST_CASE("random calls through the fronts end well beside a direct writer", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    CHECK(run_front_trial(seed).violation.value_or("") == "");
  }
}

TEST_CASE("a create whose reply has no handle does not take the file of a direct writer for its own") {
  WorldOptions options{.clients = 1};
  options.origin.terse = true;
  World world(options);
  const Handle root = world.run(world.client(0).mount().root());
  const auto creating = world.begin(world.client(0).mount().call({kOwner}, CreateArgs{root, "file"}));
  world.run_until([&] { return world.tree().find("file").has_value(); });
  world.tree().put("other", "theirs");
  REQUIRE(world.tree().apply(kOwner, RenameArgs{world.tree().root(), "other", world.tree().root(), "file"}).ok());
  CHECK(!world.finish(creating).file.has_value());
}

TEST_CASE("runs through the fronts meet vanished files, and catch an origin that skips its syncs", "[unsanitized]") {
  uint64_t stale_calls = 0;
  bool caught = false;
  for (uint64_t seed = 1; seed <= 6; ++seed) {
    const FrontVerdict verdict = run_front_trial(seed);
    CHECK(verdict.successes > 100);
    CHECK(verdict.direct_changes > 5);
    CHECK(verdict.synced_cells > 0);
    stale_calls += verdict.stale_calls;
    const auto plant = [](World& world) { world.tree().skip_syncs(); };
    caught = caught || run_front_trial(seed, plant).violation.value_or("").ends_with("is lost");
  }
  CHECK(stale_calls > 10);
  CHECK(caught);
}

TEST_CASE("random runs whose leases lapse lose no stable write, and overwrite no later one", "[random]") {
  const Seeds seeds = chosen_seeds();
  for (uint64_t seed = seeds.first; seed <= seeds.last; ++seed) {
    INFO("TAILORFS_SEEDS=" << seed);
    CHECK(run_lapse_trial(seed).violation.value_or("") == "");
  }
}

TEST_CASE("runs whose leases lapse have conflicts in them, and catch a client that skips its syncs", "[unsanitized]") {
  uint64_t conflicts = 0;
  bool caught = false;
  for (uint64_t seed = 1; seed <= 10; ++seed) {
    const LapseVerdict verdict = run_lapse_trial(seed);
    CHECK(verdict.writes > 100);
    conflicts += verdict.conflicts;
    const auto plant = [](World& world) { world.client(0).disk().skip_file_syncs(); };
    caught = caught || run_lapse_trial(seed, plant).violation.value_or("").ends_with("is lost");
  }
  CHECK(conflicts >= 10);
  CHECK(caught);
}

TEST_CASE("a file that is removed with its delayed changes never shows the origin's old size") {
  for (const uint64_t seed : {3811, 4064, 4065, 5645, 7226}) {
    CAPTURE(seed);
    CHECK(run_trial({seed, Model::delegation, WriteBack::data}).violation.value_or("") == "");
  }
}

TEST_CASE("under polling a file with delayed writes shows another client's resize") {
  for (const uint64_t seed : {772, 1046, 1247, 1466}) {
    CAPTURE(seed);
    CHECK(run_trial({seed, Model::polling, WriteBack::data}).violation.value_or("") == "");
  }
}

TEST_CASE("a seed gives the same run each time, with work and faults in it") {
  const Verdict first = run_trial({1, Model::polling});
  CHECK(first.updates > 50);
  CHECK(first.observations > 500);
  CHECK(first.faults > 0);
  CHECK(run_trial({1, Model::polling}).bytes_on_paths == first.bytes_on_paths);
  CHECK(run_trial({2, Model::polling}).bytes_on_paths != first.bytes_on_paths);
}

TEST_CASE("the checker catches an origin that skips its syncs", "[unsanitized]") {
  CHECK(first_violation({.plant = [](World& world) { world.tree().skip_syncs(); }}).find(" saw ") != std::string::npos);
}

TEST_CASE("the checker catches a proxy server that skips its syncs", "[unsanitized]") {
  CHECK(!first_violation({.plant = [](World& world) { world.server().disk().skip_table_syncs(); }}).empty());
}

TEST_CASE("the checker catches a proxy client that skips its journal's syncs", "[unsanitized]") {
  const auto plant = [](World& world) { world.client(0).disk().skip_file_syncs(); };
  CHECK(!first_violation({.model = Model::delegation, .write_back = WriteBack::data, .plant = plant}).empty());
}

TEST_CASE("the checker catches a skipped recall, and a cached reply that crossed a recall", "[unsanitized]") {
  const Bug bug = GENERATE(Bug::skipped_recall, Bug::cached_crossing_reply);
  const auto plant = [bug](World& /*world*/) { planted_bug = bug; };
  CHECK(first_violation({.model = Model::delegation, .plant = plant}).find(" saw ") != std::string::npos);
}

TEST_CASE("the checker catches polling when it is held to the promise of close-to-open", "[unsanitized]") {
  CHECK(first_violation({.model = Model::polling, .judged_as = Model::close_to_open}).find(" saw ") !=
        std::string::npos);
}

TEST_CASE("the checker allows an old value for exactly as long as the model does") {
  const auto at = [](int seconds) { return Instant(std::chrono::seconds(seconds)); };
  const Fact cell{Fact::Kind::content, 1, 0};
  History history;
  history.updates.push_back({0, {{cell, 1}}, Update::Outcome::acknowledged, at(1), at(2), at(2)});
  history.updates.push_back({0, {{cell, 2}}, Update::Outcome::acknowledged, at(10), at(11), at(20)});
  const auto allowed = [&](Model model, Value value, size_t client, int opened, int read) {
    history.observations = {{cell, value, {client, at(read), at(read), at(opened)}}};
    return !find_violation(history, {model, {.interval = 5s, .max_interval = 30s}});
  };

  CHECK(allowed(Model::close_to_open, 1, 1, 19, 100));
  CHECK(!allowed(Model::close_to_open, 1, 1, 21, 22));
  CHECK(allowed(Model::polling, 1, 1, 40, 40));
  CHECK(!allowed(Model::polling, 1, 1, 0, 42));
  CHECK(!allowed(Model::polling, 1, 0, 0, 12));  // The writer itself.
  CHECK(!allowed(Model::polling, 2, 1, 0, 9));   // Not written yet.
  CHECK(!allowed(Model::polling, 3, 1, 0, 12));  // Never written.

  history.origin_crashes = {at(15)};
  CHECK(!allowed(Model::polling, 1, 1, 0, 42));
  history.updates.back().stable_at = kNotYet;
  CHECK(allowed(Model::polling, 1, 1, 0, 42));
  CHECK(!allowed(Model::polling, kNothing, 1, 0, 42));
}

}  // namespace
}  // namespace tailorfs::sim
