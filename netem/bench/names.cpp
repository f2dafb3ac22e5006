// Making and removing many small files with delayed names. Each time includes the final flush.
#include <filesystem>
#include <future>
#include <list>

#include "netem/bench/chores.h"
#include "netem/bench/contenders.h"
#include "netem/bench/guest.h"
#include "netem/bench/inputs.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/team.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

constexpr double kTimesFaster = 30;
constexpr double kTimesFasterInTeam = 60;

lab::SessionOptions delaying_all(const std::string& origin, const Run& run) {
  return exporting(run, origin, {{"client.write_back", "all"}});
}

// Measures on a new origin, and checks what is left there.
Measurement on_origin(const Chore& chore, const std::function<Measurement(const std::string&)>& work) {
  const std::string origin = chore.new_origin();
  Measurement measured = work(origin);
  long_shell(origin, chore.check);
  return measured;
}

Measurement chore_through_fuse(const Run& run, const Chore& chore) {
  return on_origin(chore, [&](const std::string& origin) {
    lab::Session session(delaying_all(origin, run));
    const ThroughFuse fuse(session);
    return measure(fuse.contender(), chore.name,
                   [&] { long_shell(fuse.mount().path(), chore.script + "; tailorfs flush ."); });
  });
}

Measurement chore_in_team(const Run& run, const Chore& chore) {
  return on_origin(chore, [&](const std::string& origin) {
    Team team(run, origin);
    Measurement measured = team.measure(team.first(), chore.name, chore.script + "; tailorfs flush .");
    team.second().shell(chore.check);
    return measured;
  });
}

// The calls that `tar` makes through the Linux client: a create, a write, and the times, owner and mode in turn.
void unpack_by_calls(lab::NfsCaller& nfs, const lab::FileHandle& into, const std::string& from) {
  sattr3 time{};
  time.mtime = {SET_TO_CLIENT_TIME, {.mtime = {1'000'000'000, 0}}};
  sattr3 owner{};
  owner.uid.set_it = owner.gid.set_it = 1;
  for (const auto& entry : std::filesystem::directory_iterator(from)) {
    const std::string name = entry.path().filename();
    const lab::FileHandle made = must_work(entry.is_directory() ? nfs.mkdir(into, name, 0700)
                                                                : nfs.create(into, name, GUARDED, lab::with_mode(0600)))
                                     .handle;
    if (entry.is_directory()) {
      unpack_by_calls(nfs, made, entry.path());
    } else {
      const std::string content = lab::read_file(entry.path());
      for (size_t at = 0; at == 0 || at < content.size(); at += MiB)
        must_work(nfs.write(made, at, content.substr(at, MiB)));
    }
    for (const sattr3& changes : {time, owner, lab::with_mode(entry.is_directory() ? 0755 : 0644)})
      must_work(nfs.setattr(made, changes));
  }
}

void remove_by_calls(lab::NfsCaller& nfs, const lab::FileHandle& folder) {
  for (const lab::ListedEntry& entry : lab::list(nfs, folder)) {
    if (entry.attributes.type == NF3DIR) remove_by_calls(nfs, entry.handle);
    must_work(entry.attributes.type == NF3DIR ? nfs.rmdir(folder, entry.name) : nfs.remove(folder, entry.name));
  }
}

void do_by_calls(const Chore& chore, lab::NfsCaller& nfs) {
  return chore.unpacks != nullptr ? unpack_by_calls(nfs, nfs.root(), chore.unpacks->folder)
                                  : remove_by_calls(nfs, nfs.root());
}

Measurement chore_through_nfs(const Run& run, const Chore& chore) {
  return on_origin(chore, [&](const std::string& origin) {
    lab::Session session(delaying_all(origin, run));
    ThroughNfs client(session);
    return measure(client.contender(), chore.name, [&] {
      do_by_calls(chore, client.nfs());
      flush(client.proxy());
    });
  });
}

// These only wait, so they run side by side, each on a link of its own.
std::vector<Measurement> chores_by_plain_nfs(const Run& run, const std::vector<Chore>& chores) {
  std::vector<std::string> origins;
  std::list<PlainNfs> rivals;
  for (const Chore& chore : chores) rivals.emplace_back(origins.emplace_back(chore.new_origin()), run.link.shape);
  const auto policy = run.link.shape.round_trip > 0ms ? std::launch::async : std::launch::deferred;
  std::vector<std::future<Measurement>> running;
  for (PlainNfs& plain : rivals) {
    running.push_back(std::async(policy, [&plain, &chore = chores[running.size()]] {
      return measure(plain.contender(), chore.name, [&] { do_by_calls(chore, plain.nfs()); });
    }));
  }
  std::vector<Measurement> results;
  for (auto& result : running) results.push_back(result.get());
  for (size_t i = 0; i < chores.size(); ++i) long_shell(origins[i], chores[i].check);
  return results;
}

Measurement create_files(const Run& run, int count) {
  constexpr int kPrograms = 8;
  constexpr int kFilesInFolder = 625;
  const std::string origin = lab::scratch_folder("origin");
  lab::Session session(delaying_all(origin, run));
  ThroughNfs client(session);
  const auto create_share = [&, endpoint = client.endpoint()](int program) {
    lab::NfsCaller nfs(endpoint);
    lab::FileHandle folder;
    for (int index = 0; index < count / kPrograms; ++index) {
      const std::string name = fmt::format("{}-{}", program, index);
      if (index % kFilesInFolder == 0) folder = must_work(nfs.mkdir(nfs.root(), name)).handle;
      must_work(nfs.create(folder, name));
    }
  };
  settle_disk();
  Measurement measured = measure(client.contender(), fmt::format("{} creates", count), [&] {
    std::array<std::future<void>, kPrograms> programs;
    for (int index = 0; auto& program : programs) program = std::async(std::launch::async, create_share, index++);
    for (auto& program : programs) program.get();
    flush(client.proxy());
  });
  require_right(read_tree(origin).files == static_cast<uint64_t>(count), "the number of files");
  return measured;
}

}  // namespace

void unpack_and_remove(Run& run) {
  const std::vector chores{unpack_headers(), unpack_folders(), remove_headers()};
  const std::vector<Measurement> rivals =
      run.has_slow_rivals ? chores_by_plain_nfs(run, chores) : std::vector<Measurement>();
  for (size_t i = 0; i < chores.size(); ++i) {
    const Chore& chore = chores[i];
    const auto ours =
        run.race(3, {[&] { return chore_through_nfs(run, chore); }, [&] { return chore_through_fuse(run, chore); },
                     [&] { return chore_in_team(run, chore); }});
    if (rivals.empty()) continue;
    run.add(rivals[i]);
    run.at_least(kTimesFaster, fmt::format("times faster than plain NFSv3 to {}, through the slower front", chore.name),
                 rivals[i].seconds / std::max(ours[0].seconds, ours[1].seconds));
    run.at_least(kTimesFasterInTeam, fmt::format("times faster than plain NFSv3 to {}, in a team", chore.name),
                 rivals[i].seconds / ours[2].seconds);
  }
  run.memory_at_most(256);
}

void guest_names(Run& run) {
  const std::array all{unpack_headers(), remove_headers(), run_postmark()};
  const Guest guest;
  const auto on_knfsd = [&](const Chore& chore, const GuestMount& mount) {
    const std::string folder = fmt::format("job{}", lab::unused_port());
    guest.shell(fmt::format("mkdir {0}/{1}; cd {0}/{1}; {2}", Guest::kExport, folder, chore.setup));
    return mount.measure(chore.name, fmt::format("cd {}; {}", folder, chore.script));
  };
  for (const Chore& chore : all) {
    std::string our_options;
    const auto in_session = [&](const std::string& origin) {
      lab::Session session(delaying_all(origin, run));
      const GuestMount mount(guest, session);
      our_options = mount.options();
      return mount.measure(chore.name, chore.script + "; tailorfs flush .");
    };
    const Measurement ours = run.add(on_origin(chore, in_session));
    const Measurement floor = run.add(on_knfsd(chore, GuestMount(guest, "floor", our_options, std::nullopt)));
    run.at_most(1.3, fmt::format("times the floor: {}", chore.name), ours.seconds / floor.seconds);
  }
  if (!run.has_slow_rivals) return;

  // A program needs a mount, and plain NFS has one only in the guest, where it mostly waits for the link.
  const Chore& postmark = all.back();
  const Measurement native = run.race(3, {[&] { return chore_through_fuse(run, postmark); }}).front();
  const Measurement plain = run.add(on_knfsd(postmark, GuestMount(guest, "knfsd, NFSv3", "vers=3", run.link.shape)));
  run.at_least(kTimesFaster, "times faster through FUSE than plain NFSv3: postmark", plain.seconds / native.seconds);
}

void many_creates(Run& run) {
  const Measurement quarter = run.add(create_files(run, 25'000));
  const Measurement whole = run.add(create_files(run, 100'000));
  run.at_most(5, "times the time, for four times the creates", whole.seconds / quarter.seconds);
  run.memory_at_most(256);
}

}  // namespace tailorfs::bench
