// Large folders and many small files under the `team` profile.
#include <filesystem>

#include "netem/bench/chores.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/team.h"
#include "test/lab/files.h"

namespace tailorfs::bench {
namespace {

std::string make_names(int count) { return fmt::format("mkdir many; seq -f many/file-%.0f {} | xargs touch", count); }

std::string origin_with_names(int count) { return Chore{.setup = make_names(count)}.new_origin(); }

// It fails unless it gets that many different names of ours, and each once.
std::string list_names(int count) {
  return fmt::format("[[ $(ls -f many | grep '^file-' | sort | uniq -u | wc -l) == {} ]]", count);
}

void make_small_files(Run& run) {
  constexpr int kFiles = 10'000;
  constexpr int kFilesInFolder = 100;
  constexpr size_t kSize = 2000;
  const std::string content = lab::random_bytes(kFiles * kSize);
  const auto fill = [&](const std::string& top) {
    for (int index = 0; index < kFiles; ++index) {
      const std::string folder = fmt::format("{}/{}", top, index / kFilesInFolder);
      if (index % kFilesInFolder == 0) std::filesystem::create_directory(folder);
      lab::write_file(fmt::format("{}/{}", folder, index), std::string_view(content).substr(index * kSize, kSize));
    }
  };
  Team team(run);
  const auto only = [&](const char* proxy, pid_t process) {
    Contender contender = team.contender(team.first());
    contender.name += fmt::format(", the {}'s share", proxy);
    contender.servers = {process};
    return contender;
  };
  const std::string workload = fmt::format("make and flush {} files of {} bytes", kFiles, kSize);
  const Contender client_alone = only("client", team.first().mount().pid());
  Measurement client;
  const Measurement server = measure(only("server", team.server()), workload, [&] {
    client = measure(client_alone, workload, [&] {
      fill(team.first().mount().path());
      team.first().shell("tailorfs flush .");
    });
  });
  run.at_most(0.3, "ms of the client's CPU for a small file", 1000 * run.add(client).cpu_seconds / kFiles);
  run.at_most(0.3, "ms of the server's CPU for a small file", 1000 * run.add(server).cpu_seconds / kFiles);

  const std::string disk = lab::scratch_folder("files");
  fill(disk);
  constexpr const char* kSum = "cksum */* | cksum";
  team.require_everywhere(kSum, long_shell(disk, kSum));
}

std::array<Measurement, 3> make_list_and_remove(Run& run, int count) {
  const std::string origin = lab::scratch_folder("origin");
  Team team(run, origin);
  const auto step = [&](Team::Member& member, const char* verb, const std::string& script) {
    settle_disk();
    return run.add(team.measure(member, fmt::format("{} {} names", verb, count), script));
  };
  const Measurement made = step(team.first(), "make", make_names(count) + "; tailorfs flush .");
  long_shell(origin, list_names(count));
  const Measurement listed = step(team.second(), "list", list_names(count));
  const Measurement removed = step(team.first(), "remove", "rm -r many; tailorfs flush .");
  team.require_everywhere("ls -A", "");
  return {made, listed, removed};
}

}  // namespace

void list_after_one_more(Run& run) {
  constexpr int kNames = 20'000;
  Team team(run, origin_with_names(kNames));
  const auto bytes_of = [&](const std::string& workload, const std::function<void()>& work) {
    const Measurement measured = run.add(measure(team.contender(team.first()), workload, work));
    return static_cast<double>(measured.bytes_up + measured.bytes_down);
  };
  const double cold = bytes_of(fmt::format("list {} names", kNames), [&] { team.first().shell(list_names(kNames)); });
  const double again = bytes_of("the other adds one; list them again", [&] {
    team.second().shell("touch many/file-new");
    team.first().shell(list_names(kNames + 1));
  });
  run.at_most(1, "% of the first listing's bytes for the second", 100 * again / cold);
}

void busy_listing(Run& run) {
  constexpr int kNames = 60'000;
  const auto list = [&](Team& team, const char* when) {
    return run.add(team.measure(team.first(), fmt::format("list {} names, {}", kNames, when), list_names(kNames)))
        .seconds;
  };
  const double quiet = [&] {
    Team team(run, origin_with_names(kNames));
    return list(team, "quiet");
  }();

  Team team(run, origin_with_names(kNames));
  const lab::Process adder("adder.log", {"env", "-C", team.second().mount().path(), "bash", "-ec",
                                         "while true; do sleep 0.2 & : >many/new-$((++n)); echo; wait; done"});
  const auto added = [&] { return static_cast<double>(adder.output().size()); };
  require_right(lab::eventually([&] { return added() > 0; }), "the first new name");
  const double before = added();
  const double busy = list(team, "while the other adds five a second");
  run.at_most(2, "times the quiet time", busy / quiet);
  run.at_least(2.5, "names a second added meanwhile", (added() - before) / busy);
}

void small_files(Run& run) {
  make_small_files(run);
  const auto quarter = make_list_and_remove(run, 50'000);
  const auto whole = make_list_and_remove(run, 200'000);
  for (size_t i = 0; i < whole.size(); ++i)
    run.at_most(5, "times the time of a quarter, to " + whole[i].workload, whole[i].seconds / quarter[i].seconds);
  run.memory_at_most(256);
}

}  // namespace tailorfs::bench
