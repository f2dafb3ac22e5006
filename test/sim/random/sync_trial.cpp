#include "test/sim/random/sync_trial.h"

#include <fcntl.h>
#include <fmt/format.h>

#include "proxy-client/front/library/library_front.h"
#include "rpc/fs/listing.h"
#include "test/sim/random/faults.h"
#include "test/sim/random/play_trial.h"
#include "test/sim/random/tree_model.h"
#include "test/sim/world/user.h"

namespace tailorfs::sim {
namespace {

const std::string kSyncedTop = "tree";
constexpr size_t kPowerCuts = 3;
constexpr uint64_t kMostStepsBetweenCuts = 70;
constexpr size_t kLargestWrite = 20'000;  // One record of the journal, and one call to the origin.

WorldOptions choose_sync_world(VirtualRuntime& dice) {
  WorldOptions options{.seed = dice.random()};
  options.server.terms.model = Model::delegation;
  options.server.terms.delegation.lease = 20min;
  options.client.write_back = WriteBack::until_sync;
  options.client.flush_after = dice.one_of<Duration>({200ms, 5s, 2min});
  options.client.prefetch = dice.one_of({Prefetch::none, Prefetch::automatic, Prefetch::tree});
  options.path = {.round_trip = dice.one_of<Duration>({1ms, 40ms}), .jitter = dice.one_of<Duration>({0ms, 5ms})};
  options.origin.terse = dice.one_in(4);
  return options;
}

class SyncRun {
 public:
  explicit SyncRun(VirtualRuntime& dice)
      : world_(choose_sync_world(dice)),
        step_pause_(dice.one_of<Duration>({100us, 20ms, 500ms})),
        look_pause_(dice.one_of<Duration>({100ms, 3s, 30s})) {
    world_.tree().put(kSyncedTop + "/d0/f0", "old");
    world_.run_for(3s);
    states_ = {TreeModel::of(world_.tree(), kSyncedTop)};
  }

  World& world() { return world_; }

  SyncVerdict play() {
    for (size_t cut = 1; cut < kPowerCuts; ++cut) {
      work_until_power_cut();
      find_prefix();
    }
    work_until_power_cut();
    find_what_was_synced();
    return verdict_;
  }

 private:
  VirtualRuntime& runtime() { return world_.runtime(); }
  TreeModel& tree() { return states_.back(); }

  void work_until_power_cut() {
    ClientMachine& writer = world_.client(0);
    {
      LibraryFront program(runtime(), writer.proxy().files(), kOwner, 022);
      LibraryFront reader(runtime(), world_.client(1).proxy().files(), kOwner, 022);
      Scope running;
      running.spawn(work(&program));
      running.spawn(look_forever(&reader));
      running.spawn(cause_faults());
      const uint64_t end = verdict_.steps + 1 + runtime().below(kMostStepsBetweenCuts);
      world_.run_until([&] { return verdict_.steps >= end; });
      world_.run_for(runtime().up_to(runtime().one_of<Duration>({50us, 50ms})));
      writer.path().cut(Cut::silent);
    }
    runtime().trace("the writer loses power");
    writer.crash(Crash::machine);
    world_.run_until([this] { return episodes_.empty(); });
    writer.path().restore();
  }

  void find_prefix() {
    ClientMachine& writer = world_.client(0);
    writer.start();
    world_.run_until([&] { return writer.running() && writer.proxy().status().link.connected; });
    if (const Result<void> flushed = world_.run(writer.proxy().flush()); !flushed)
      throw Failure(flushed.error().message);
    // A change that went through without an answer lands, or never will.
    world_.run_for(5s);
    TreeModel found = TreeModel::of(world_.tree(), kSyncedTop);
    const auto latest = std::ranges::find(states_.rbegin(), states_.rend(), found);
    if (latest == states_.rend()) throw Failure("after a power cut the tree is no prefix:" + found.describe());
    verdict_.steps_taken_back += latest - states_.rbegin();
    check_synced(found);
    states_ = {std::move(found)};
  }

  void find_what_was_synced() {
    world_.client(0).disk().wipe();
    world_.server().crash();
    world_.origin().crash();
    check_synced(TreeModel::of(world_.tree(), kSyncedTop));
    verdict_.synced_checked = synced_.size();
  }

  void check_synced(const TreeModel& found) {
    for (const auto& [path, shown] : synced_) {
      if (found.show(path) != shown) throw Failure(fmt::format("{} was synced, and is lost", path));
    }
  }

  std::string random_folder() {
    const std::string folder = fmt::format("{}/d{}", kSyncedTop, runtime().below(3));
    return runtime().one_in(4) ? folder + "/below" : folder;
  }
  std::string random_file() {
    const std::string folder = runtime().one_in(4) ? kSyncedTop : random_folder();
    return fmt::format("{}/f{}", folder, runtime().below(3));
  }

  // Gives the model for the step to change.
  TreeModel& begin_step(const std::string& what, std::initializer_list<std::string> paths) {
    runtime().trace("the program: " + what);
    for (const std::string& path : paths) {
      std::erase_if(synced_, [&](const auto& each) { return (each.first + "/").starts_with(path + "/"); });
      if (!what.starts_with("write") && !what.starts_with("truncate")) synced_.erase(split_path(path).first);
    }
    return states_.emplace_back(TreeModel(tree()));
  }

  void end_step(CallResult result) {
    if (result < 0) runtime().fail(fmt::format("the program's call gave {}", result));
    done_ = states_.size();
  }

  Task<void> work(LibraryFront* program) {
    for (done_ = states_.size();;) {
      co_await runtime().sleep(runtime().up_to(step_pause_));
      ++verdict_.steps;
      const uint64_t roll = runtime().below(100);
      const std::string file = random_file();
      if (roll < 55) {
        if (tree().is_folder(split_path(file).first)) co_await use_file(program, file);
      } else if (roll < 90) {
        co_await change_name(program, runtime().one_in(3));
      } else {
        const std::string synced = runtime().one_in(2) ? file : split_path(file).first;
        if (tree().has(synced)) co_await open_and_sync(program, synced);
      }
    }
  }

  Task<void> change_name(LibraryFront* program, bool of_folder) {
    const std::string path = of_folder ? random_folder() : random_file();
    const std::string other = of_folder ? random_folder() : random_file();
    if (!tree().is_folder(split_path(path).first)) co_return;
    const bool may_move = path != other && tree().is_folder(split_path(other).first) &&
                          (!of_folder || (!tree().has(other) && path.size() == other.size()));
    if (!tree().has(path) && of_folder) {
      begin_step("mkdir " + path, {path}).content(path) = TreeModel::kFolder;
      end_step(co_await program->make_directory(path, 0755));
    } else if (tree().has(path) && may_move && !runtime().one_in(4)) {
      begin_step(fmt::format("rename {} {}", path, other), {path, other}).rename(path, other);
      end_step(co_await program->rename(path, other));
    } else if (tree().has(path) && tree().names_in(path).empty()) {
      begin_step("remove " + path, {path}).remove(path);
      end_step(co_await program->remove(path, of_folder));
    }
  }

  Task<void> use_file(LibraryFront* program, std::string path) {
    if (!tree().has(path)) begin_step("create " + path, {path}).content(path) = "";
    const int fd = static_cast<int>(co_await program->open(path, O_WRONLY | O_CREAT, 0644));
    end_step(fd);
    for (uint64_t left = runtime().below(4); left > 0; --left) {
      const uint64_t offset = runtime().below(tree().content(path).size() + 1);
      if (runtime().one_in(6)) {
        begin_step("truncate " + path, {path}).content(path).resize(offset);
        end_step(co_await program->truncate(fd, static_cast<int64_t>(offset)));
        continue;
      }
      const std::string data = pattern(8 + runtime().below(runtime().one_of<size_t>({50, kLargestWrite})), ++writes_);
      begin_step("write " + path, {path}).content(path).replace(offset, data.size(), data);
      end_step(co_await program->write(fd, data, offset));
      // What is written to a file that stays open has its place among the other changes too.
      const std::string other = fmt::format("{}/g{}", kSyncedTop, runtime().below(2));
      if (runtime().one_in(3)) co_await toggle_folder(program, other);
    }
    if (runtime().one_in(5)) co_await sync(program, fd, path);
    end_step(co_await program->close(fd));
  }

  Task<void> toggle_folder(LibraryFront* program, std::string path) {
    if (tree().has(path)) {
      begin_step("remove " + path, {path}).remove(path);
      end_step(co_await program->remove(path, true));
    } else {
      begin_step("mkdir " + path, {path}).content(path) = TreeModel::kFolder;
      end_step(co_await program->make_directory(path, 0755));
    }
  }

  Task<void> open_and_sync(LibraryFront* program, std::string path) {
    const int fd = static_cast<int>(co_await program->open(path, O_RDONLY, 0));
    co_await sync(program, fd, path);
    end_step(co_await program->close(fd));
  }

  Task<void> sync(LibraryFront* program, int fd, std::string path) {
    runtime().trace("the program: sync " + path);
    end_step(co_await program->sync(fd));
    synced_[path] = tree().show(path);
  }

  Task<void> look_forever(LibraryFront* reader) {
    while (true) {
      co_await runtime().sleep(runtime().up_to(look_pause_));
      // A few looks in a row make the reader's client fetch ahead, and the writer give up its tree.
      for (uint64_t left = 1 + runtime().below(6); left > 0; --left) {
        const std::string file = random_file();
        const std::string path = runtime().one_in(2) ? file : split_path(file).first;
        const size_t first = done_ - 1;
        const std::string seen = co_await look(reader, path, path != file);
        judge(path, seen, std::span(states_).subspan(first));
      }
    }
  }

  static Task<std::string> look(LibraryFront* reader, std::string path, bool is_folder) {
    const int fd = static_cast<int>(co_await reader->open(path, O_RDONLY, 0));
    if (fd < 0) co_return fd == -ENOENT ? "missing" : fmt::format("error {}", fd);
    std::string seen(is_folder ? 0 : kMaxTransfer, 0);
    CallResult result = 0;
    if (is_folder) {
      std::set<std::string> names;
      for (dirent entry{};;) {
        result = co_await reader->read_directory(fd, &entry);
        if (result <= 0) break;
        if (!is_dot_or_dot_dot(entry.d_name)) names.insert(entry.d_name);
      }
      seen = show_names(names);
    } else {
      result = co_await reader->read(fd, seen, 0);
      seen.resize(std::max<CallResult>(result, 0));
    }
    co_await reader->close(fd);
    co_return result < 0 ? fmt::format("error {}", result) : seen;
  }

  // `states` are those of the tree while the look went on.
  void judge(const std::string& path, const std::string& seen, std::span<const TreeModel> states) {
    const auto view = [&](const TreeModel& state) {
      std::string all = state.show(path);
      for (std::string above = path; !above.empty(); above = split_path(above).first)
        all += state.has(above) ? "+" : "-";
      return all;
    };
    const bool is_still =
        std::ranges::all_of(states, [&](const TreeModel& each) { return view(each) == view(states[0]); });
    // An empty file may have been replaced by its like, and gives ESTALE then.
    if (!is_still || (states.size() > 1 && seen == fmt::format("error {}", -ESTALE))) return;
    ++verdict_.looks_checked;
    if (seen != states[0].show(path)) runtime().fail(fmt::format("the other client saw a stale {}", path));
  }

  Task<void> cause_faults() {
    while (true) {
      co_await await_next_fault(&world_, 5s);
      const Duration outage = runtime().up_to(runtime().one_of<Duration>({10ms, 1s}));
      episodes_.spawn(mend_after(&runtime(), outage, break_something()));
      co_await episodes_.join();
    }
  }

  // Gives what mends it.
  std::function<void()> break_something() {
    const uint64_t roll = runtime().below(4);
    runtime().trace(fmt::format("fault {}", roll));
    if (roll < 2) {
      Path& path = world_.client(roll).path();
      path.cut(runtime().one_of({Cut::reset, Cut::silent, Cut::replies}));
      return [&path] { path.restore(); };
    }
    if (roll == 2) {
      world_.server().crash(runtime().one_of({Crash::process, Crash::machine}));
      return [this] { world_.server().start(); };
    }
    world_.origin().crash(runtime().one_in(2));
    return [this] { world_.origin().start(); };
  }

  World world_;
  const Duration step_pause_;
  const Duration look_pause_;
  std::vector<TreeModel> states_;  // Since the last power cut. The last may be of a step that is under way.
  size_t done_ = 0;                // So many are of steps that have ended.
  std::map<std::string, std::string> synced_;
  uint64_t writes_ = 0;
  SyncVerdict verdict_;
  Scope episodes_;
};

}  // namespace

SyncVerdict run_sync_trial(uint64_t seed, const std::function<void(World&)>& plant) {
  return play_trial<SyncRun>(seed, plant);
}

}  // namespace tailorfs::sim
