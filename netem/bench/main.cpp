// tailorfs-bench: runs scenarios, each with its rivals side by side. See docs/benchmarks.md.
#include <malloc.h>

#include <CLI/CLI.hpp>
#include <filesystem>

#include "common/base/bytes.h"
#include "netem/bench/guest.h"
#include "netem/bench/report.h"
#include "netem/bench/scenarios.h"

namespace tailorfs::bench {
namespace {

struct Options {
  std::vector<std::string> scenarios;
  std::vector<std::string> links;
  std::vector<std::string> merged;
  std::string json_path = TAILORFS_BUILD_DIR "/bench.json";
  std::string origin{name_of(Origin::nfs)};
  bool all = false;
  bool gvfs = false;
  bool brief = false;
  bool publish = false;
};

std::vector<std::string> names_of(const auto& table) {
  std::vector<std::string> names;
  for (const auto& entry : table) names.emplace_back(entry.name);
  return names;
}

std::string catalogue() {
  std::string text = "Scenarios, each with its own link (* is slow, and runs only when named or with --all):\n";
  for (const Scenario& scenario : kScenarios) {
    text += fmt::format("{} {:<18}{:<5}{}\n", scenario.kind == Scenario::Kind::quick ? ' ' : '*', scenario.name,
                        scenario.link.name, scenario.summary);
  }
  text += "\nLinks:\n";
  for (const Link& link : kLinks) text += fmt::format("  {:<18}{}\n", link.name, describe(link));
  return text + "\nThe exit status is 1 if a target is missed.";
}

std::vector<Scenario> chosen(const Options& options) {
  std::vector<Scenario> scenarios;
  for (const std::string& name : options.scenarios) scenarios.push_back(*named(kScenarios, name));
  const bool by_default = scenarios.empty() && !options.gvfs && !options.publish && options.merged.empty();
  for (const Scenario& scenario : kScenarios) {
    const bool is_in_set = options.all || (options.gvfs && scenario.name.starts_with("gvfs-"));
    if (is_in_set || (by_default && scenario.kind == Scenario::Kind::quick)) scenarios.push_back(scenario);
  }
  return scenarios;
}

std::string describe_machine() {
  return lab::shell("/", R"sh(printf '%s cores of %s, %s GiB, Linux %s' "$(nproc)" \
    "$(lscpu | sed -n '0,/^Model name: */s///p')" "$(free -g | awk '/^Mem/ { print $2 }')" \
    "$(uname -r | cut -d . -f 1,2)")sh");
}

Run perform(const Scenario& scenario, const Link& link, const Options& options) {
  fmt::print("\n{}: {} ({})\n\n", scenario.name, scenario.summary, describe(link));
  std::fflush(stdout);
  Run run = {.scenario = std::string(scenario.name),
             .link = link,
             .origin = options.origin == name_of(Origin::nfs) ? Origin::nfs : Origin::directory,
             .machine = describe_machine(),
             .has_targets = link.name == scenario.link.name,
             .has_slow_rivals = !options.brief};
  const Duration time = lab::time_of([&] { scenario.perform(run); });
  lab::check_call(getloadavg(&run.load, 1), "asking for the load");
  fmt::print("{}Origin: {}. This took {} s, at a load of {:.1f}.\n", as_table(run), name_of(run.origin), time / 1s,
             run.load);
  return run;
}

void set_up_for(const std::vector<Scenario>& scenarios) {
  if (std::ranges::count(scenarios, Scenario::Kind::in_guest, &Scenario::kind) > 0) prepare_guest();
  lab::enter_sandbox();
  // libnfs allocates for each large reply. Left alone, malloc may fault those pages in anew each time, depending on
  // what ran before, and that would be timed in place of the server.
  mallopt(M_MMAP_THRESHOLD, 16 * MiB);
  mallopt(M_TRIM_THRESHOLD, 256 * MiB);
}

// Says whether every target was met.
Result<bool> perform_all(Options options) {
  Figures figures;
  if (std::filesystem::exists(options.json_path)) options.merged.insert(options.merged.begin(), options.json_path);
  for (const std::string& path : options.merged) {
    if (auto loaded = figures.load(path); !loaded) return loaded.error();
  }
  // Saved now and after each run, so that neither a wrong path nor a failure costs what was measured.
  if (auto saved = figures.save(options.json_path); !saved) return saved.error();

  const std::vector<Scenario> scenarios = chosen(options);
  if (!scenarios.empty()) set_up_for(scenarios);
  bool met = true;
  for (const Scenario& scenario : scenarios) {
    for (const std::string& link :
         options.links.empty() ? std::vector{std::string(scenario.link.name)} : options.links) {
      const Run run = perform(scenario, *named(kLinks, link), options);
      met = met && std::ranges::all_of(run.targets, &Target::met);
      figures.add(run);
      if (auto saved = figures.save(options.json_path); !saved) return saved.error();
    }
  }
  if (!scenarios.empty()) lab::discard_logs();
  if (options.publish) {
    if (auto published = publish(figures, TAILORFS_SOURCE_DIR "/docs/figures"); !published) return published.error();
  }
  fmt::print("\nThe figures are in {}{}.\n", options.json_path, options.publish ? " and docs/figures" : "");
  return met;
}

}  // namespace
}  // namespace tailorfs::bench

int main(int argc, char** argv) {
  using namespace tailorfs::bench;
  Options options;

  CLI::App app("Measures tailorfs and its rivals across an emulated WAN. It needs root.");
  app.footer(catalogue());
  auto* names = app.add_option("SCENARIO", options.scenarios, "What to run; the quick ones without it")
                    ->check(CLI::IsMember(names_of(kScenarios)).description(""));
  app.add_flag("--all", options.all, "Run every scenario")->excludes(names);
  app.add_flag("--gvfs", options.gvfs, "Run the five experiments of the GVFS paper")->excludes(names);
  app.add_flag("--brief", options.brief, "Leave out the rivals in the guest that no target needs");
  app.add_option("--link", options.links, "Links to use in place of each scenario's own, with commas between")
      ->allow_extra_args(false)
      ->delimiter(',')
      ->check(CLI::IsMember(names_of(kLinks)).description(""));
  app.add_option("--origin", options.origin, "What the proxy server exports: nfs-ganesha, or a directory")
      ->check(CLI::IsMember({"nfs", "directory"}))
      ->capture_default_str();
  app.add_option("--json", options.json_path, "Where the figures go; those of other scenarios, links and origins stay")
      ->capture_default_str();
  app.add_option("--merge", options.merged, "Take in the figures of another file; alone, it runs nothing")
      ->allow_extra_args(false);
  app.add_flag("--publish", options.publish, "Write the tables and charts in docs/figures; alone, it runs nothing");
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }
  const auto met = perform_all(options);
  if (!met) fmt::print(stderr, "tailorfs-bench: {}\n", met.error().message);
  return !met ? 2 : *met ? 0 : 1;
}
