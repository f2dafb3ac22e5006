// The journal alone, on a disk that fills up, fails and loses power.
#include "proxy-client/pending/journal/journal.h"

#include "proxy-client/pending/journal/log_recovery.h"
#include "test/sim/delayed.h"
#include "test/sim/random/conflict_copies.h"

namespace tailorfs::sim {
namespace {

// Keeps changes and notes in a journal, and knows which of them a crash must keep or must not bring back.
class JournalUser {
 public:
  explicit JournalUser(uint64_t seed) : world_({.seed = seed, .clients = 0}) {
    if (dice_.one_in(3)) disk_.disable_reserves();
    JournalHead head(disk_);
    REQUIRE((head.write({ClientId{7}}) && head.sync()));
    start();
  }

  void step() {
    const uint64_t choice = dice_.random() % 100;
    if (choice < 35) return add();
    if (choice < 60) return retire();
    if (choice < 70) return change_note();
    if (choice < 80) return tasks_.spawn(sync());
    if (choice < 92) return world_.run_for(dice_.one_of<Duration>({100us, 5ms, 2s}));
    if (choice < 95) return set_full(dice_.one_in(2));
    if (choice < 97) return disk_.fail_next_file_sync();
    crash();
  }

  // On a sound disk, a journal that holds nothing needed shrinks and takes changes.
  void finish() {
    disk_.set_full(false);
    while (!live_.empty()) retire();
    world_.run_for(1min);
    world_.run(journal_->settle());
    world_.run_for(1min);
    REQUIRE(journal_->takes_changes());
    REQUIRE(journal_->bytes() < kSegment / 2);
  }

 private:
  static constexpr uint64_t kSegment = 64 * KiB;
  static constexpr std::string_view kProgressNote = "n0";

  static Handle handle_of(uint64_t change) { return Handle::copy_of(std::to_string(change)); }

  void start() {
    std::map<uint64_t, uint64_t> found;
    const auto visit = [&](const JournalRecord& record, const RecordData& data) {
      REQUIRE(data.read());
      if (record.kind == JournalRecord::Kind::write) found[record.offset] = record.sequence;
      if (record.kind == JournalRecord::Kind::flushed) found.erase(record.offset);
    };
    // A sync that was to fail may do so now.
    while (!journal_.emplace(dice_, disk_, kSegment).recover(visit)) found.clear();
    REQUIRE(journal_->client() == ClientId{7});
    REQUIRE_FALSE(journal_->lost_records());
    for (const uint64_t change : must_stay_) REQUIRE(found.contains(change));
    for (const uint64_t change : must_be_gone_) REQUIRE_FALSE(found.contains(change));
    live_ = found;

    std::map<std::string, uint64_t> notes;
    for (const auto& [key, value] : journal_->notes().starting_with('n')) notes["n" + key] = std::stoull(value);
    for (auto& [key, values] : possible_notes_) {
      const bool has_given_way = notes[key] == 0 && was_full_ && key == kProgressNote;
      REQUIRE((values.contains(notes[key]) || has_given_way));
      values = {notes[key]};
    }
    const auto needs_before = [this](uint64_t sequence) {
      return std::ranges::any_of(live_, [&](const auto& change) { return change.second < sequence; });
    };
    tasks_.spawn(journal_->run(needs_before, [] {}));
  }

  void set_full(bool is_full) {
    disk_.set_full(is_full);
    was_full_ = was_full_ || is_full;
  }

  void crash() {
    tasks_.cancel();
    journal_.reset();
    disk_.lose_power();
    start();
  }

  void add() {
    JournalRecord record{.offset = ++last_, .file = handle_of(last_)};
    if (journal_->add_change(record, std::string(dice_.random() % (20 * KiB), 'x'))) live_[last_] = record.sequence;
  }

  void retire() {
    if (live_.empty()) return;
    const uint64_t change = std::next(live_.begin(), dice_.one_in(4) ? std::ssize(live_) - 1 : 0)->first;
    live_.erase(change);
    must_stay_.erase(change);
    journal_->add_progress({.kind = JournalRecord::Kind::flushed, .offset = change, .file = handle_of(change)});
    if (dice_.one_in(2)) tasks_.spawn(settle(change));
  }

  Task<void> settle(uint64_t change) {
    co_await journal_->settle(handle_of(change));
    must_be_gone_.insert(change);
  }

  Task<void> sync() {
    const std::map<uint64_t, uint64_t> before = live_;
    const Result<void> synced = co_await journal_->sync();
    for (const auto& [change, sequence] : before) {
      if (synced && live_.contains(change)) must_stay_.insert(change);
    }
  }

  // The value zero stands for an absent note.
  void change_note() {
    const std::string key = fmt::format("n{}", dice_.random() % 3);
    const uint64_t value = dice_.one_in(2) ? 0 : ++last_;
    possible_notes_.try_emplace(key, std::set<uint64_t>{0}).first->second.insert(value);
    note_changes_[key] = ++last_;
    const auto room = key == kProgressNote ? JournalNotes::Room::reserve : JournalNotes::Room::ordinary;
    value == 0 ? journal_->notes().erase(key) : journal_->notes().set(key, std::to_string(value), room);
    tasks_.spawn(save_note(key, value, last_));
  }

  Task<void> save_note(std::string key, uint64_t value, uint64_t change) {
    const Result<void> saved = co_await journal_->notes().save(key);
    if (saved && note_changes_[key] == change) possible_notes_[key] = {value};
  }

  World world_;
  VirtualRuntime& dice_ = world_.runtime();
  MemoryDisk disk_{dice_};
  std::optional<Journal> journal_;
  uint64_t last_ = 0;
  bool was_full_ = false;
  std::map<uint64_t, uint64_t> live_;  // The sequence number of each change.
  std::set<uint64_t> must_stay_;
  std::set<uint64_t> must_be_gone_;
  std::map<std::string, std::set<uint64_t>> possible_notes_;
  std::map<std::string, uint64_t> note_changes_;
  Scope tasks_;
};

TEST_CASE(
    "a journal keeps what was synced and forgets what was settled, through full disks, failed syncs and power cuts") {
  const uint64_t seed = GENERATE(range(1, 101));
  CAPTURE(seed);
  JournalUser user(seed);
  for (int steps = 0; steps < 400; ++steps) user.step();
  user.finish();
}

TEST_CASE("a journal that has lost its head is reported, and no part of a file is sent") {
  Delayed test;
  MemoryDisk& disk = test.client.disk();
  test.client.path().cut(Cut::silent);
  test.writer.write(test.file, 3, " and more");
  test.client.crash(Crash::process);
  test.client.path().restore();
  REQUIRE(disk.remove(JournalHead::kName));
  SECTION("alone") {}
  SECTION("with its newest records") {
    const std::shared_ptr<File> segment =
        *disk.open_file("journal/" + disk.list("journal")->back(), Disk::Open::existing);
    REQUIRE(segment->truncate(*segment->size() / 2));
  }
  test.client.crash_and_restart(Crash::process);
  CHECK_FALSE(test.flush());
  CHECK(test.world.tree().content("file") == "old");
  CHECK(std::ranges::any_of(conflict_copies(disk), [](const std::string& copy) { return copy.starts_with("new"); }));

  // Then the journal is sound again.
  const size_t conflicts = conflict_copies(disk).size();
  test.client.crash_and_restart(Crash::machine);
  CHECK(conflict_copies(disk).size() == conflicts);
}

TEST_CASE("damage to one copy of the journal's head costs nothing") {
  Delayed test;
  test.client.crash(Crash::process);
  REQUIRE((*test.client.disk().open_file(JournalHead::kName, Disk::Open::existing))->write(GENERATE(9, 521), "?"));
  test.client.crash_and_restart(Crash::process);
  CHECK(test.flush());
  CHECK(test.world.tree().content("file") == "new");
}

TEST_CASE("a fence does not keep the journal from emptying on a full disk") {
  Delayed test;
  MemoryDisk& disk = test.client.disk();
  disk.disable_reserves();
  test.world.tree().put("file", "theirs");
  REQUIRE(test.flush().error().code == ESTALE);
  if (GENERATE(false, true)) test.client.crash_and_restart(Crash::process);
  const Handle other = test.writer.create("other");
  test.writer.write(other, 0, pattern(MiB));
  disk.set_full(true);
  const auto writing = test.writer.begin(WriteArgs{other, 0, Stability::file_sync, Bytes(std::string(MiB, 'n'))});
  test.world.run_for(1min);
  REQUIRE(writing->has_value());
  CHECK(same(test.world.tree().content("other").value(), std::string(MiB, 'n')));

  disk.set_full(false);
  test.world.run_for(1min);
  test.client.crash_and_restart(Crash::process);
  CHECK(test.writer.call(WriteArgs{test.file, 0, Stability::file_sync, Bytes("MORE")}).status == Status::io);
}

TEST_CASE("segments that go while the head cannot be written do not take the later records with them") {
  World world({.seed = static_cast<uint64_t>(GENERATE(range(1, 20))), .clients = 0});
  MemoryDisk disk(world.runtime());
  const auto make_head = [&] {
    JournalHead head(disk);
    REQUIRE((head.write({ClientId{7}}) && head.sync()));
  };
  std::string found;
  const auto visit = [&](const JournalRecord& record, const RecordData&) { found += record.path; };
  make_head();
  std::optional<SegmentLog> log;
  REQUIRE(log.emplace(world.runtime(), disk, MiB, [] {}).recover(visit));
  for (JournalRecord record : {JournalRecord{.path = "void"}, JournalRecord{.path = "needed"}})
    REQUIRE((log->open_segment(/*anew=*/true) && log->append(record, {}, SegmentLog::Room::ordinary)));
  // As on a disk that copies on write, the head now needs room.
  REQUIRE((*disk.open_file(JournalHead::kName, Disk::Open::existing))->truncate(0));
  disk.set_full(true);
  REQUIRE(world.run(log->sync_from(2)));
  REQUIRE_FALSE(world.run(log->drop_before(2)));
  log.reset();
  disk.lose_power();
  disk.set_full(false);
  make_head();
  REQUIRE(log.emplace(world.runtime(), disk, MiB, [] {}).recover(visit));
  CHECK(found.ends_with("needed"));
}

TEST_CASE("of two frames with one number, recovery takes the later unless that alone is torn") {
  const bool is_first_torn = GENERATE(false, true);
  const bool is_second_torn = !is_first_torn && GENERATE(false, true);
  std::string seen;
  LogRecovery recovery(1, 0, [&](const JournalRecord& record, const RecordData&) { seen += record.path; });
  recovery.take({.sequence = 1, .path = "first"}, {.was_found_damaged = is_first_torn});
  recovery.take({.sequence = 1, .path = "second"}, {.was_found_damaged = is_second_torn});
  recovery.finish();
  CHECK(seen == (is_second_torn ? "first" : "second"));
}

}  // namespace
}  // namespace tailorfs::sim
