// tailorfs-bench: runs scenarios, each with its rivals side by side. See docs/performance.md.
#include <malloc.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <fstream>

#include "common/bytes.h"
#include "netem/bench/report.h"
#include "netem/bench/scenarios.h"

namespace tailorfs::bench {
namespace {

struct Options {
  std::vector<std::string> scenarios;
  std::vector<std::string> links;
  std::string json_path;
};

std::vector<std::string> names_of(const auto& table) {
  std::vector<std::string> names;
  for (const auto& entry : table) names.emplace_back(entry.name);
  return names;
}

const auto& named(const auto& table, std::string_view name) {
  return *std::ranges::find_if(table, [name](const auto& entry) { return entry.name == name; });
}

std::string catalogue() {
  std::string text = "Scenarios, each with its own link:\n";
  for (const Scenario& scenario : kScenarios) {
    text += fmt::format("  {:<16}{:<10}{}\n", scenario.name, scenario.link.name, scenario.summary);
  }
  text += "\nLinks:\n";
  for (const Link& link : kLinks) text += fmt::format("  {:<16}{}\n", link.name, describe(link));
  return text + "\nThe exit status is 1 if a target is missed.";
}

Run perform(const Scenario& scenario, const Link& link) {
  fmt::print("\n{}: {} ({})\n\n", scenario.name, scenario.summary, describe(link));
  std::fflush(stdout);
  Run run = {.scenario = std::string(scenario.name), .link = link, .has_targets = link.name == scenario.link.name};
  scenario.perform(run);
  fmt::print("{}", as_table(run));
  return run;
}

int perform_all(const Options& options) {
  // Opened first, so that a wrong path does not cost a whole run.
  std::ofstream json(options.json_path);
  if (!json) {
    fmt::print(stderr, "tailorfs-bench: cannot write {}; name another file with --json\n", options.json_path);
    return 2;
  }
  lab::enter_sandbox();
  // libnfs allocates for each large reply. Left alone, malloc may fault those pages in anew each time, depending on
  // what ran before, and that would be timed in place of the server.
  mallopt(M_MMAP_THRESHOLD, 16 * MiB);
  mallopt(M_TRIM_THRESHOLD, 256 * MiB);

  std::vector<Run> runs;
  for (const std::string& name : options.scenarios) {
    const Scenario& scenario = named(kScenarios, name);
    if (options.links.empty()) runs.push_back(perform(scenario, scenario.link));
    for (const std::string& link : options.links) runs.push_back(perform(scenario, named(kLinks, link)));
  }
  if (!(json << as_json(runs) << std::flush)) lab::fail("cannot write " + options.json_path);
  fmt::print("\nThe figures are in {}.\n", options.json_path);
  lab::discard_logs();
  const auto met = [](const Run& run) { return std::ranges::all_of(run.targets, &Target::met); };
  return std::ranges::all_of(runs, met) ? 0 : 1;
}

}  // namespace
}  // namespace tailorfs::bench

int main(int argc, char** argv) {
  using namespace tailorfs::bench;
  Options options = {.scenarios = names_of(kScenarios), .json_path = TAILORFS_FIGURES};

  CLI::App app("Measures tailorfs and its rivals across an emulated WAN. It needs root.");
  app.footer(catalogue());
  app.add_option("SCENARIO", options.scenarios, "What to run; all without it")
      ->check(CLI::IsMember(names_of(kScenarios)).description(""));
  app.add_option("--link", options.links, "Links to use in place of each scenario's own, with commas between")
      ->allow_extra_args(false)
      ->delimiter(',')
      ->check(CLI::IsMember(names_of(kLinks)).description(""));
  app.add_option("--json", options.json_path, "Where the figures go")->capture_default_str();
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }
  return perform_all(options);
}
