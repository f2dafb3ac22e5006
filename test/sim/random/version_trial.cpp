#include "test/sim/random/version_trial.h"

#include <fcntl.h>
#include <fmt/format.h>

#include <cerrno>

#include "common/base/pack.h"
#include "proxy-client/front/library/library_front.h"
#include "test/sim/random/checker.h"
#include "test/sim/random/conflict_copies.h"
#include "test/sim/world/user.h"

namespace tailorfs::sim {
namespace {

constexpr size_t kNfsClient = 3;  // Those before it run the library's front.
// Opens on one client share a copy, so each of its programs has files of its own. The first keeps its size, since
// NFSv3 cannot change that and the content in one step.
constexpr uint64_t kProgramsPerClient = 2;
constexpr uint64_t kVersionedFiles = 2 * kProgramsPerClient;
constexpr uint64_t kOpens = 80;

WorldOptions choose_whole_world(VirtualRuntime& dice) {
  WorldOptions options{.seed = dice.random(), .clients = kNfsClient + 1};
  options.server.terms.model = Model::whole_file;
  options.client.cache_size = dice.one_of<uint64_t>({0, 2 * MiB, GiB});
  options.client.prefetch = dice.one_of({Prefetch::none, Prefetch::automatic});
  options.client.flush_after = 10min;
  if (dice.one_in(2)) options.client.retry_limit = 1;
  options.path = {.round_trip = dice.one_of<Duration>({1ms, 40ms, 200ms}),
                  .jitter = dice.one_of<Duration>({0ms, 50ms}),
                  .bits_per_second = dice.one_of<uint64_t>({0, 20'000'000}),
                  .retransmission = 2s};
  options.origin.terse = dice.one_in(4);
  options.origin.max_write = dice.one_of<uint32_t>({kMaxTransfer, 32 * KiB});
  return options;
}

// Each version of a file starts with its number.
Value number_in(std::string_view content) {
  return unpack<Value>(content.substr(0, sizeof(Value))).value_or(kSomething);
}

class VersionRun {
 public:
  explicit VersionRun(VirtualRuntime& dice)
      : world_(choose_whole_world(dice)),
        largest_(dice.one_of<uint64_t>({300, 300, 100 * KiB, 400 * KiB})),
        hosts_(world_.client_count()) {
    world_.client(kNfsClient).options.retry_limit.reset();
    world_.client(kNfsClient).crash_and_restart();
    for (uint64_t file = 0; file < kVersionedFiles; ++file) {
      std::string content = pattern(largest_, file);
      Update& first = add_version(kNfsClient, file, content);
      world_.tree().put(std::to_string(file), content);
      acknowledge(first);
      landed_.insert(number_in(content));
    }
    world_.run_for(3s);
    watching_.spawn(watch_origin());
  }

  World& world() { return world_; }

  void play(bool fills_disks) {
    for (size_t client = 0; client < hosts_.size(); ++client) start_programs(client);
    Scope trouble;
    trouble.spawn(cause_faults(fills_disks));
    const auto is_idle = [](const Host& host) { return host.programs.empty(); };
    world_.run_until([&] { return trouble.empty() && std::ranges::all_of(hosts_, is_idle); });
  }

  VersionVerdict audit() {
    for (size_t client = 0; client < hosts_.size(); ++client) {
      world_.run_until([&] { return world_.client(client).running(); });
      const Result<void> flushed = world_.run(world_.client(client).proxy().flush());
      if (!flushed && flushed.error().code != ESTALE) throw Failure(flushed.error().message);
    }
    world_.run_for(5s);
    world_.origin().crash();
    std::set<Value> kept = landed_;
    for (size_t client = 0; client < hosts_.size(); ++client) {
      crash(client, Crash::machine);
      for (const std::string& copy : conflict_copies(world_.client(client).disk())) {
        kept.insert(number_in(copy));
        ++verdict_.conflicts;
      }
    }
    for (const std::vector<Value>& versions : promises_) {
      if (!versions.empty() && std::ranges::none_of(versions, [&](Value each) { return kept.contains(each); }))
        throw Failure(fmt::format("version {} is lost", versions.front()));
    }
    for (uint64_t file = 0; file < kVersionedFiles; ++file) saw(file, at_origin(file), {0, now(), now(), now(), true});
    world_.run_for(1ms);
    verdict_.violation = find_violation(history_, world_.server().options.terms);
    return verdict_;
  }

 private:
  struct Host {
    std::optional<LibraryFront> front;
    Scope programs;
    bool is_full = false;
  };

  VirtualRuntime& runtime() { return world_.runtime(); }
  Instant now() { return runtime().now(); }
  std::string at_origin(uint64_t file) { return world_.tree().content(std::to_string(file)).value(); }
  void expect(bool holds, std::string_view what) {
    if (!holds) runtime().fail(std::string(what));
  }

  // Gives `content` its number.
  Update& add_version(size_t client, uint64_t file, std::string& content) {
    const Value number = versions_.size() + 1;
    versions_.push_back(content.replace(0, sizeof number, pack(number)));
    runtime().trace(fmt::format("client {} makes version {} of file {}", client, number, file));
    const std::vector<Effect> effects{{{Fact::Kind::version, file}, number}};
    return history_.updates.emplace_back(client, effects, Update::Outcome::unknown, now());
  }

  void acknowledge(Update& update) {
    update.outcome = Update::Outcome::acknowledged;
    update.ended = update.stable_at = now();
    ++verdict_.stores;
  }

  void saw(uint64_t file, const std::string& content, const Look& look) {
    const Value number = number_in(content);
    expect(number - 1 < versions_.size() && versions_[number - 1] == content,
           fmt::format("client {} saw no whole version of file {}, but parts of {}", look.client, file, number));
    history_.observations.push_back({{Fact::Kind::version, file}, number, look});
    ++verdict_.reads;
  }

  // Gives the range that it has changed.
  ByteRange edit(std::string& content) {
    const bool is_total = runtime().one_in(4);  // Only a large change is staged at the server.
    const uint64_t begin = is_total ? 0 : runtime().below(content.size());
    const uint64_t size =
        is_total ? content.size() : 1 + runtime().below(runtime().one_in(2) ? content.size() - begin : 1);
    content.replace(begin, size, runtime().one_in(5) ? std::string(size, 0) : pattern(size, runtime().below(1000)));
    return {begin, begin + size};
  }

  void start_programs(size_t client) {
    for (uint64_t first = 0; first < kProgramsPerClient; ++first) hosts_[client].programs.spawn(work(client, first));
  }

  Task<void> work(size_t client, uint64_t first_file) {
    co_await world_.client(client).mount().root();
    std::optional<LibraryFront>& front = hosts_[client].front;
    if (client != kNfsClient && !front) front.emplace(runtime(), world_.client(client).proxy().files(), kOwner, 0);
    for (; opens_ < kOpens; ++opens_) {
      co_await runtime().sleep(runtime().up_to(1s));
      const uint64_t file = first_file + kProgramsPerClient * runtime().below(front ? 2 : 1);
      Task<void> step = front ? use_library(client, file) : use_nfs(file);
      co_await step;
    }
  }

  Task<void> use_library(size_t client, uint64_t file) {
    LibraryFront& front = *hosts_[client].front;
    const int flags = runtime().one_of({O_RDONLY, O_RDONLY, O_RDWR, O_RDWR, O_RDWR | O_TRUNC});
    const Instant began = now();
    const int fd = static_cast<int>(co_await front.open(std::to_string(file), flags, 0));
    if (fd == -ETIMEDOUT || fd == -ENOSPC) co_return;
    expect(fd >= 0, fmt::format("an open gave {}", fd));
    const Look look{client, began, now(), began};
    std::string content;
    for (std::string part(largest_ / 2, 0); (flags & O_TRUNC) == 0;) {
      co_await runtime().sleep(runtime().up_to(200ms));
      const CallResult count = co_await front.read(fd, part, std::nullopt);
      expect(count >= 0, "a read failed");
      if (count <= 0) break;
      content.append(part, 0, count);
    }
    if ((flags & O_TRUNC) == 0) saw(file, content, look);
    if (flags != O_RDONLY) co_return co_await edit_and_close(client, file, fd, content);
    const CallResult closed = co_await front.close(fd);
    expect(closed == 0, "a reader's close failed");
  }

  // A program stops at a full disk, until the crash that follows ends it.
  Task<void> halt_if_full(CallResult result) {
    if (result != -ENOSPC) co_return;
    co_await runtime().sleep(1min);
    expect(false, "a disk with room was called full");
  }

  Task<Update*> write_version(size_t client, uint64_t file, int fd, std::string* content) {
    LibraryFront& front = *hosts_[client].front;
    const bool keeps_size = file < kProgramsPerClient;
    // As a program does that saves a whole file with few changes.
    const bool writes_all = runtime().one_in(3);
    if (writes_all) *content = at_origin(file);
    if (keeps_size) content->resize(largest_);
    if (!keeps_size && (content->empty() || runtime().one_in(2)))
      content->resize(sizeof(Value) + runtime().below(largest_));
    const ByteRange edited = edit(*content);
    Update* update = &add_version(client, file, *content);

    const CallResult resized = co_await front.truncate(fd, std::ssize(*content));
    co_await halt_if_full(resized);
    expect(resized == 0, "a truncation failed");
    const std::array<ByteRange, 2> ranges{edited, {0, writes_all ? content->size() : sizeof(Value)}};
    for (const ByteRange& range : ranges) {
      const std::string_view data = std::string_view(*content).substr(range.begin, range.size());
      const CallResult written = co_await front.write(fd, data, range.begin);
      co_await halt_if_full(written);
      expect(written == std::ssize(data), "a write failed");
    }
    co_return update;
  }

  Task<void> edit_and_close(size_t client, uint64_t file, int fd, std::string content) {
    LibraryFront& front = *hosts_[client].front;
    const Value base = number_in(content);
    std::vector<Value>& promise = promises_.emplace_back();
    std::vector<Update*> synced;
    for (;;) {
      Update* update = co_await write_version(client, file, fd, &content);
      const Value number = number_in(content);
      if (!promise.empty()) promise.push_back(number);
      if (runtime().one_in(3)) {
        if (base != kSomething) only_on_top_of_[number] = base;
        const CallResult result = co_await front.sync(fd);
        co_await halt_if_full(result);
        expect(result == 0, "a sync failed");
        promise = {number};
        synced.push_back(update);
        co_await runtime().sleep(runtime().up_to(1s));
        continue;
      }
      const CallResult result = co_await front.close(fd);
      expect(result == 0 || result == -ETIMEDOUT, fmt::format("a close gave {}", result));
      // The writes of a close that has timed out may be only in memory.
      if (result == 0 || !hosts_[client].is_full) promise = {number};
      if (result == 0) acknowledge(*update);
      if (result != 0) ++verdict_.time_outs;
      for (Update* earlier : synced) earlier->outcome = Update::Outcome::refused;
      co_return;
    }
  }

  // As the kernel does, it drops what it has read if the attributes change, and writes again if the verifier does.
  Task<void> use_nfs(uint64_t file) {
    FileSystem& mount = world_.client(kNfsClient).mount();
    const Caller caller{kOwner};
    const Instant began = now();
    const Handle root = co_await mount.root();
    const LookupArgs lookup{root, std::to_string(file)};
    const LookupReply found = co_await mount.call(caller, lookup);
    const auto step = static_cast<uint32_t>(largest_ / 3 + 1);
    std::string content;
    std::set<Version> versions;
    for (uint64_t offset = 0; offset < largest_; offset += step) {
      const ReadArgs read{found.file, offset, step};
      const ReadReply reply = co_await mount.call(caller, read);
      if (!reply.ok()) co_return expect(false, "a READ failed: " + describe(reply.status));
      content += reply.data.view();
      versions.insert(reply.attributes.value().version);
      co_await runtime().sleep(runtime().up_to(200ms));
    }
    if (versions.size() == 1) saw(file, content, {kNfsClient, began, now(), began});
    if (runtime().one_in(2)) co_return;

    edit(content);
    Update& update = add_version(kNfsClient, file, content);
    for (std::set<Verifier> verifiers; verifiers.size() != 1;) {
      verifiers.clear();
      for (uint64_t offset = 0; offset < largest_; offset += step) {
        const WriteArgs write{found.file, offset, Stability::unstable, Bytes(content.substr(offset, step))};
        const WriteReply reply = co_await mount.call(caller, write);
        expect(reply.ok(), "a WRITE failed: " + describe(reply.status));
        verifiers.insert(reply.verifier);
        co_await runtime().sleep(runtime().up_to(200ms));
      }
      const CommitArgs commit{found.file};
      const CommitReply reply = co_await mount.call(caller, commit);
      expect(reply.ok(), "a COMMIT failed: " + describe(reply.status));
      verifiers.insert(reply.verifier);
    }
    acknowledge(update);
  }

  // An NFS client outlives its proxy, but not its machine.
  void crash(size_t client, Crash how) {
    const bool ends_programs = client != kNfsClient || how == Crash::machine;
    if (ends_programs) hosts_[client].programs.cancel();
    hosts_[client].front.reset();
    world_.client(client).crash(how);
    if (ends_programs && opens_ < kOpens) start_programs(client);
  }

  Task<void> crash_with_full_disk(size_t client, Crash how) {
    world_.client(client).disk().set_full(hosts_[client].is_full = true);
    for (uint64_t starts = runtime().below(2);; --starts) {
      co_await runtime().sleep(runtime().up_to(3s));
      crash(client, how);
      if (starts == 0) break;
      world_.client(client).start();
    }
    world_.client(client).disk().set_full(hosts_[client].is_full = false);
  }

  Task<void> cause_faults(bool fills_disks) {
    while (opens_ < kOpens) {
      co_await runtime().sleep(runtime().up_to(1s));
      // A store's first call only asks for permission, so the aim is at those that follow too.
      for (uint64_t changes = runtime().below(5); changes > 0; --changes)
        co_await runtime().wait_for(world_.origin().changed(), 1s);
      const size_t index = runtime().below(hosts_.size());
      const Crash how = runtime().one_of({Crash::process, Crash::machine});
      const uint64_t roll = runtime().below(10);
      runtime().trace(fmt::format("fault {}, client {}, crash {}", roll, index, static_cast<int>(how)));
      if (roll < 3) world_.client(index).path().cut(runtime().one_of({Cut::reset, Cut::silent, Cut::replies}));
      const bool fills = fills_disks && roll == 3 && index != kNfsClient;
      if (fills) co_await crash_with_full_disk(index, how);
      if (roll >= 3 && roll < 7 && !fills) crash(index, how);
      if (roll == 7 || roll == 8) world_.server().crash(how);
      if (roll == 9) world_.origin().crash(runtime().one_in(2));
      const Duration longest = runtime().one_of<Duration>({10ms, 3s});
      co_await runtime().sleep(runtime().up_to(longest));
      world_.client(index).path().restore();
      world_.client(index).start();
      world_.server().start();
      if (roll == 9) world_.origin().start();
    }
  }

  Task<void> watch_origin() {
    std::array<Value, kVersionedFiles> latest{};
    for (uint64_t file = 0; file < kVersionedFiles; ++file) latest.at(file) = number_in(at_origin(file));
    while (true) {
      co_await world_.origin().changed().wait();
      for (uint64_t file = 0; file < kVersionedFiles; ++file) {
        const Value number = number_in(at_origin(file));
        const Value before = std::exchange(latest.at(file), number);
        if (!landed_.insert(number).second || !only_on_top_of_.contains(number)) continue;
        expect(only_on_top_of_[number] == before,
               fmt::format("version {} was never closed, and has replaced the later {}", number, before));
      }
    }
  }

  World world_;
  uint64_t largest_;
  uint64_t opens_ = 0;
  History history_;
  VersionVerdict verdict_;
  std::vector<std::string> versions_;      // By number, from 1.
  std::set<Value> landed_;                 // At the origin, at some time.
  std::map<Value, Value> only_on_top_of_;  // For one that was only synced: the version that its writer opened.
  // For each writer: the last version that it synced or closed, and later ones.
  std::deque<std::vector<Value>> promises_;
  std::deque<Host> hosts_;
  Scope watching_;
};

}  // namespace

VersionVerdict run_version_trial(uint64_t seed, const std::function<void(World&)>& plant) {
  VirtualRuntime dice(seed);
  try {
    VersionRun run(dice);
    if (plant) plant(run.world());
    run.play(/*fills_disks=*/!plant);  // They would slow the search for a planted bug.
    return run.audit();
  } catch (const Failure& failure) {
    return {failure.what()};
  }
}

}  // namespace tailorfs::sim
