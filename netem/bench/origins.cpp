// The same programs on each kind of origin, which should cost the same calls on the link.
#include "netem/bench/chores.h"
#include "netem/bench/contenders.h"
#include "netem/bench/guest.h"
#include "netem/bench/scenarios.h"

namespace tailorfs::bench {
namespace {

Measurement chore_in(lab::SessionOptions options, const Chore& chore, std::string_view origin) {
  // With no flush by the clock, a slower origin does not get what a faster one is spared.
  options.settings.insert({{"client.write_back", "all"}, {"client.flush_after", "1h"}});
  lab::Session session(options);
  const ThroughFuse fuse(session);
  Contender contender = fuse.contender();
  contender.name += fmt::format(", {}", origin);
  return measure(contender, chore.name, [&] { long_shell(fuse.mount().path(), chore.script + "; tailorfs flush ."); });
}

Measurement chore_on_host(const Run& run, const Chore& chore, lab::Origin origin) {
  lab::SessionOptions options = exporting(run, chore.new_origin());
  options.origin = origin;
  Measurement measured = chore_in(options, chore, origin == lab::Origin::directory ? "directory" : "nfs-ganesha");
  long_shell(options.folder, chore.check);
  return measured;
}

// The other calls carry batches or follow the clock, so their number depends on the machine's pace.
double single_changes(const Measurement& measured) {
  lab::Calls calls = measured.calls;
  double sum = 0;
  for (const char* name : {"CREATE", "MKDIR", "SYMLINK", "LINK", "REMOVE", "RMDIR", "RENAME", "SETATTR", "WRITE"})
    sum += static_cast<double>(calls[name]);
  return sum;
}

void compare_with_directory(Run& run, const std::function<Measurement(const Chore&)>& on_other) {
  run.origin = Origin::several;
  double more_changes = 0;
  double most_calls = 0;
  for (const Chore& chore : {read_headers(), unpack_folders(), remove_headers(), run_postmark(), make_libiberty()}) {
    const Measurement usual = run.add(chore_on_host(run, chore, lab::Origin::directory));
    const Measurement other = run.add(on_other(chore));
    more_changes += std::max(single_changes(other) - single_changes(usual), 0.0);
    most_calls =
        std::max(most_calls, static_cast<double>(other.working_calls()) / static_cast<double>(usual.working_calls()));
  }
  run.at_most(0, "more changes wait for the link than on a directory", more_changes);
  run.at_most(1.25, "times the calls on a directory, for the worst workload", most_calls);
}

}  // namespace

void compare_origins(Run& run) {
  compare_with_directory(run, [&](const Chore& chore) { return chore_on_host(run, chore, lab::Origin::ganesha); });
}

void compare_with_knfsd(Run& run) {
  const Guest guest;
  compare_with_directory(run, [&](const Chore& chore) {
    const std::string folder = fmt::format("{}/job{}", Guest::kExport, lab::unused_port());
    guest.shell(fmt::format("mkdir {0}; cd {0}; {1}; sync", folder, chore.setup));
    Measurement measured = chore_in(exporting(run, "", {{"server.export", guest.knfsd(folder).url()}}), chore, "knfsd");
    guest.shell(fmt::format("cd {}; {}", folder, chore.check));
    return measured;
  });
}

}  // namespace tailorfs::bench
