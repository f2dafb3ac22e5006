// Real programs on real mounts: natively through FUSE, and in the guest through the kernel's NFS client.
#include <algorithm>
#include <cstdlib>
#include <sstream>

#include "netem/bench/contenders.h"
#include "netem/bench/inputs.h"
#include "netem/bench/scenarios.h"
#include "netem/lab/files.h"

namespace tailorfs::bench {
namespace {

// Adds the median of what guest.sh reports for each contender, and gives those times by name.
std::map<std::string, double> measure_in_guest(Run& run, const std::string& job, const std::string& input,
                                               const std::string& workload) {
  const std::string script =
      fmt::format("GUEST_TIMEOUT=3500 netem/guest netem/bench/guest.sh {} '{}' '{}' {} {}", job, TAILORFS_BUILD_DIR,
                  input, run.link.shape.round_trip / 1ms, run.link.shape.bits_per_second / kMbit);
  settle_disk();
  std::istringstream output(long_shell(TAILORFS_SOURCE_DIR, script));
  std::map<std::string, std::vector<Measurement>> rounds;
  for (std::string line; std::getline(output, line);) {
    if (!line.starts_with("figure ")) continue;
    std::istringstream fields(line.substr(line.find(' ') + 1));
    Measurement measured = {.front = "kernel", .workload = workload};
    std::getline(fields, measured.contender, ':');
    if (!(fields >> measured.seconds >> measured.bytes_up >> measured.bytes_down)) lab::fail("cannot read: " + line);
    for (std::string procedure; fields >> procedure;) fields >> measured.calls[procedure];
    rounds[measured.contender].push_back(measured);
  }
  std::map<std::string, double> seconds;
  for (const auto& [contender, results] : rounds) seconds[contender] = run.add(median(results)).seconds;
  return seconds;
}

std::string copy_of_libiberty() {
  std::string folder = lab::scratch_folder("build");
  long_shell(folder, fmt::format("cp -a '{}/.' .", libiberty_sources()));
  settle_disk();
  lab::let_timestamps_age();
  return folder;
}

}  // namespace

void prepare_guest() {
  // The sandbox has a home of its own, so the usual place is named outright.
  const char* cache = getenv("XDG_CACHE_HOME");
  const char* home = getenv("HOME");
  const std::string caches = cache != nullptr ? cache : fmt::format("{}/.cache", home != nullptr ? home : "/root");
  setenv("GUEST_CACHE", (caches + "/tailorfs-guest").c_str(), 0);
  if (std::system("'" TAILORFS_SOURCE_DIR "/netem/guest' true") != 0) lab::fail("the guest does not start");
}

void native_make(Run& run) {
  const auto build = [](const Contender& contender, const std::string& folder) {
    return measure(contender, "make libiberty", [&] { long_shell(folder, "make -C libiberty"); });
  };
  const auto on_disk = [&] { return build(local_disk(), copy_of_libiberty()); };
  const auto in_mount = [&] {
    const std::string origin = copy_of_libiberty();
    lab::Session session(exporting(origin, run.link.shape));
    const ThroughFuse fuse(session);
    Measurement measured = build(fuse.contender(), fuse.mount().path());
    long_shell(origin, "ar t libiberty/libiberty.a");
    return measured;
  };
  run.race(3, {on_disk, in_mount});
  run.memory_at_most(100);
}

void guest_tree(Run& run) {
  const Tree& tree = header_tree();
  const auto seconds = measure_in_guest(run, "tree", tree.folder, "tar of the " + tree.title());
  run.at_most(1.3, "times the floor", seconds.at("tailorfs") / seconds.at("floor"));
}

void guest_make(Run& run) {
  const auto seconds = measure_in_guest(run, "make", libiberty_sources(), "make libiberty, unoptimised");
  run.at_most(4, "% longer than knfsd", 100 * (seconds.at("tailorfs") / seconds.at("knfsd, NFSv3") - 1));
}

}  // namespace tailorfs::bench
