#include "test/sim/random/twin_trial.h"

#include "common/base/log.h"
#include "rpc/fs/listing.h"
#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"
#include "test/sim/random/faults.h"

namespace tailorfs::sim {
namespace {

constexpr uint64_t kTwinSteps = 400;
constexpr uint32_t kTeam = 2000;

Credential member(uint32_t uid) {
  Credential credential{.uid = uid, .gid = uid};
  credential.add_group(kTeam);
  return credential;
}

WorldOptions twin_world(VirtualRuntime& dice) {
  WorldOptions options{.seed = dice.random(), .clients = 3};
  options.server.terms.model = Model::delegation;
  options.server.terms.delegation = {20min, dice.one_of<Duration>({4s, 10min, 10min}), 3s};
  options.server.held_files = dice.one_of<size_t>({12, 1000, 1000, 1000});
  options.client.write_back = WriteBack::all;
  options.client.flush_after = dice.one_of<Duration>({200ms, 30s, 30s});
  options.client.cache_size = dice.one_of<uint64_t>({4 * MiB, GiB});
  options.client.prefetch = dice.one_of({Prefetch::none, Prefetch::automatic, Prefetch::tree});
  options.path = {.round_trip = dice.one_of<Duration>({1ms, 40ms}), .jitter = dice.one_of<Duration>({0ms, 20ms})};
  options.origin = {.long_handles = dice.one_in(4), .terse = dice.one_in(4), .squashes_root = dice.one_in(3)};
  return options;
}

std::string outline(const Attributes& file) {
  return fmt::format("type {}, mode {:o}, owner {}:{}, {} links, size {}", static_cast<int>(file.type), file.mode,
                     file.uid, file.gid, file.links, file.size);
}

// A server that crashes may fail to tell a client that another has removed a file. Its writes are then kept needlessly.
bool has_only_missed_removals(ClientMachine& client) {
  const Result<std::vector<std::string>> names = client.disk().list("conflicts");
  return names && !names->empty() && std::ranges::all_of(*names, [&](const std::string& name) {
           std::string note(64, 0);
           std::ignore = (*client.disk().open_file("conflicts/" + name, Disk::Open::existing))->read(0, note);
           return !name.ends_with(".note") || note.starts_with("reason: the file was removed or replaced");
         });
}

class TwinRun {
 public:
  TwinRun(const WorldOptions& options, TwinVerdict& verdict)
      : world_(options), twin_(world_.runtime(), options.origin), verdict_(verdict) {
    for (OriginTree* tree : {&twin_, &world_.tree()}) {
      for (const char* path : {"a/a", "a/b/a", "a/b/b", "b"}) tree->put(path, path, 0664);
      const SetattrArgs open_up{tree->root(), {.mode = 0777}};
      check(tree->apply(kOwner, open_up).ok(), "the owner opens the root to all");
    }
    files_.push_back({world_.run(world_.client(0).mount().root()), twin_.root(), true});
  }

  World& world() { return world_; }

  void play() {
    Scope episodes;
    Scope trouble;
    if (!dice().one_in(4)) trouble.spawn(strike_forever(&world_, dice().one_of<Duration>({500ms, 5s}), &episodes));
    const uint64_t turn = dice().one_of<uint64_t>({10, 60, 400});
    for (uint64_t step = 0; step < kTwinSteps; ++step) {
      if (dice().one_in(turn)) client_ = dice().below(world_.client_count());
      if (dice().one_in(turn)) user_ = dice().one_of({member(1000), member(1000), member(1001), kRoot});
      if (dice().one_in(50)) world_.run_for(dice().up_to(8s));
      if (dice().one_in(150) && episodes.empty()) {
        world_.client(client_).crash(Crash::machine);
        world_.client(client_).start();
      }
      take_step();
    }
    trouble.cancel();
    world_.run_until([&] { return episodes.empty(); });
  }

  void audit() {
    for (size_t index = 0; index < world_.client_count(); ++index) {
      ClientMachine& client = world_.client(index);
      world_.run_until([&] { return client.running(); });
      if (const Result<void> flushed = world_.run(client.proxy().flush());
          !flushed && !has_only_missed_removals(client))
        throw Failure(flushed.error().message);
    }
    for (client_ = 0; client_ < world_.client_count(); ++client_) {
      for (size_t index = 0; index < files_.size(); ++index) call(GetattrArgs{files_[index].ours});
    }
    world_.origin().crash();
    if (const std::string ours = world_.tree().dump(), theirs = twin_.dump(); ours != theirs)
      throw Failure("the origin holds\n" + ours + "and its twin\n" + theirs);
  }

 private:
  struct Known {
    Handle ours;
    Handle twins;
    bool is_directory = false;
    std::optional<size_t> only_for;  // No other client can have heard of it yet.
    bool is_gone = false;
    std::optional<uint64_t> file_id;
    std::optional<WallTime> mtime;  // Until something may change it.
  };

  VirtualRuntime& dice() { return world_.runtime(); }
  Known& known(const Handle& ours) { return *std::ranges::find(files_, ours, &Known::ours); }
  std::string any_name() { return dice().one_of<std::string>({"a", "b", "c", "d"}); }
  NewTime any_time() { return {NewTime::How::given, WallTime(std::chrono::seconds(dice().below(1'000'000)))}; }

  // Mostly a recent one that exists and is of the right kind.
  Handle any_file(bool directory) {
    while (true) {
      const uint64_t among = dice().one_in(2) ? files_.size() : std::min<size_t>(files_.size(), 6);
      const Known& file = files_[files_.size() - 1 - dice().below(among)];
      if (file.only_for.value_or(client_) != client_) continue;
      if ((file.is_directory == directory && !file.is_gone) || dice().one_in(100)) return file.ours;
    }
  }

  CreateArgs any_create() {
    CreateArgs args{any_file(true), any_name()};
    args.type = dice().one_of({FileType::regular, FileType::regular, FileType::regular, FileType::directory,
                               FileType::directory, FileType::symlink});
    if (args.type == FileType::symlink) {
      args.attributes.mode = 0777;
      args.target = any_name();
    } else if (args.type == FileType::directory) {
      args.attributes.mode = dice().one_of({0777, 0777, 0775, 0700});
    } else {
      args.attributes.mode = dice().one_of({0666, 0644, 0444, 0600});
    }
    return args;
  }

  SetattrArgs any_setattr() {
    const bool is_directory = dice().one_in(3);
    SetattrArgs args{any_file(is_directory)};
    const uint64_t roll = dice().below(100);
    if (roll < 35 && args.file != files_.front().ours) {
      args.changes.mode = is_directory ? dice().one_of({0777, 0777, 01777, 02777, 0755, 0555, 0600})
                                       : dice().one_of({0666, 0644, 0400, 0755, 04755});
    } else if (roll < 45) {
      args.changes.uid = dice().one_of({1000, 1001});
    } else if (roll < 60) {
      args.changes.gid = dice().one_of<uint32_t>({1000, kTeam, 3000});
    } else if (roll < 85 || is_directory) {
      args.changes.mtime = any_time();
      if (dice().one_in(2)) args.changes.atime = any_time();
    } else {
      args.changes.size = dice().below(10);
    }
    return args;
  }

  // Braces fix the order in which the random numbers are drawn.
  void take_step() {
    const uint64_t roll = dice().below(100);
    if (roll < 22) return call(any_create());
    if (roll < 34) return call(RemoveArgs{any_file(true), any_name(), dice().one_in(3)});
    if (roll < 48) {
      const Handle from = any_file(true);
      return call(RenameArgs{from, any_name(), dice().one_in(2) ? from : any_file(true), any_name()});
    }
    if (roll < 52) return call(LinkArgs{any_file(false), any_file(true), any_name()});
    if (roll < 62) return call(any_setattr());
    if (roll < 74)
      return call(
          WriteArgs{any_file(false), dice().below(8), Stability::file_sync, Bytes(std::to_string(dice().below(9999)))});
    if (roll < 80) return call(ReadArgs{any_file(false), 0, 100});
    if (roll < 88) return call(LookupArgs{any_file(true), dice().one_in(8) ? ".." : any_name()});
    if (roll < 92) return call(ReaddirArgs{.directory = any_file(true), .plus = true});
    if (roll < 94) return call(ReadlinkArgs{any_file(false)});
    const Handle file = any_file(dice().one_in(2));
    return roll < 97 ? call(GetattrArgs{file}) : call(AccessArgs{file});
  }

  template <class Args>
  void call(const Args& args) {
    what_ = fmt::format("client {}, user {}: {}", client_, user_.uid, nfs::procedure_name(nfs::procedure_of(args)));
    Args twin_args = args;
    for_each_handle(twin_args, [&](Handle& file) {
      what_ += fmt::format(" file {}", &known(file) - files_.data());
      if (Change<Args>) known(file).mtime.reset();
      file = known(file).twins;
    });
    for_each_name(args, [&](const Handle& /*directory*/, const std::string& name) { what_ += " " + name; });
    dice().trace(what_);

    const auto expected = twin_.apply(twin_.admit(user_), twin_args);
    const auto reply = world_.run(world_.client(client_).mount().call({user_}, args));
    log::debug("  gave {}", describe(reply.status));
    // The server looks the names up first, so of two faults it may report the other.
    const auto is_about_path = [](Status status) {
      return status == Status::access || status == Status::stale || status == Status::not_directory;
    };
    bool is_excused = NamespaceChange<Args> && !expected.ok() && is_about_path(reply.status);
    // It makes sure that a parent is inside the export, and so needs every directory above.
    if constexpr (OneOf<Args, LookupArgs>) is_excused = args.name == ".." && reply.status == Status::access;
    if (!is_excused) agree(describe(reply.status), describe(expected.status));
    if (NotIdempotent<Args>) count(reply.ok());
    if (reply.ok()) compare(reply, expected);
    if constexpr (!OneOf<Args, ReaddirArgs>) {
      for_each_attributes(args, reply,
                          [&](const Handle& file, const Attributes& attributes) { saw(file, attributes); });
    }
    for (Known& file : files_) file.is_gone = file.is_gone || !twin_.apply(kRoot, GetattrArgs{file.twins}).ok();
  }

  void count(bool succeeded) {
    ClientMachine& client = world_.client(client_);
    ++(succeeded ? verdict_.changes : verdict_.refusals);
    if (!client.running()) return;
    const bool delays = client.proxy().status().dirty_names > 0;
    if (succeeded && delays) ++verdict_.delayed;
    for (Known& file : files_) {
      if (!delays && file.only_for == client_) file.only_for.reset();
    }
  }

  void agree(const std::string& ours, const std::string& twins) {
    if (ours != twins) throw Failure(fmt::format("{} gave '{}', and the twin '{}'", what_, ours, twins));
  }

  void meet(const Handle& ours, const Handle& twins) {
    const auto found = std::ranges::find(files_, twins, &Known::twins);
    if (found - files_.begin() != std::ranges::find(files_, ours, &Known::ours) - files_.begin())
      throw Failure(what_ + " gave another handle than before");
    if (found == files_.end()) {
      const FileType type = twin_.apply(kRoot, GetattrArgs{twins}).attributes->type;
      files_.push_back({ours, twins, type == FileType::directory, client_});
    } else if (found->only_for != client_) {
      found->only_for.reset();
    }
  }

  void saw(const Handle& ours, const Attributes& attributes) {
    const auto file = std::ranges::find(files_, ours, &Known::ours);
    if (file == files_.end()) return;
    const FileReply twins = twin_.apply(kRoot, GetattrArgs{file->twins});
    agree(outline(attributes), twins.ok() ? outline(*twins.attributes) : "gone");
    if (std::exchange(file->file_id, attributes.file_id).value_or(attributes.file_id) != attributes.file_id)
      throw Failure(what_ + " gave another file id than before");
    if (std::exchange(file->mtime, attributes.mtime).value_or(attributes.mtime) != attributes.mtime)
      throw Failure(fmt::format("{} gave another mtime of file {} than before", what_, file - files_.begin()));
  }

  void compare(const Reply& /*ours*/, const Reply& /*twins*/) {}
  void compare(const CreateReply& ours, const CreateReply& twins) { meet(*ours.file, *twins.file); }
  void compare(const LookupReply& ours, const LookupReply& twins) { meet(ours.file, twins.file); }
  void compare(const ReadReply& ours, const ReadReply& twins) {
    agree(to_hex(ours.data.view()), to_hex(twins.data.view()));
  }
  void compare(const ReadlinkReply& ours, const ReadlinkReply& twins) { agree(ours.target, twins.target); }
  void compare(const AccessReply& ours, const AccessReply& twins) {
    agree(std::to_string(ours.granted), std::to_string(twins.granted));
  }
  void compare(const ReaddirReply& ours, const ReaddirReply& twins) {
    agree(std::to_string(ours.entries.size()), std::to_string(twins.entries.size()));
    for (const DirectoryEntry& entry : ours.entries) {
      const auto twin = std::ranges::find(twins.entries, entry.name, &DirectoryEntry::name);
      if (twin == twins.entries.end()) throw Failure(what_ + " invented " + entry.name);
      if (!entry.file || !twin->file || is_dot_or_dot_dot(entry.name)) continue;
      meet(*entry.file, *twin->file);
      if (entry.attributes) saw(*entry.file, *entry.attributes);
    }
  }

  World world_;
  OriginTree twin_;
  TwinVerdict& verdict_;
  std::vector<Known> files_;
  size_t client_ = 0;
  Credential user_ = member(1000);
  std::string what_;
};

}  // namespace

TwinVerdict run_twin_trial(uint64_t seed, const std::function<void(World&)>& plant) {
  TwinVerdict verdict;
  VirtualRuntime dice(seed);
  try {
    TwinRun run(twin_world(dice), verdict);
    if (plant) plant(run.world());
    run.play();
    run.audit();
  } catch (const Failure& failure) {
    verdict.violation = failure.what();
  }
  return verdict;
}

}  // namespace tailorfs::sim
