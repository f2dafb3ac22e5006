#include "netem/bench/report.h"

#include <filesystem>

#include "common/base/bytes.h"
#include "netem/bench/chart.h"
#include "netem/bench/scenarios.h"
#include "test/lab/files.h"

namespace tailorfs::bench {
namespace {

using Row = std::vector<std::string>;

// The first row is the heading.
std::string markdown(std::vector<Row> rows) {
  std::vector<size_t> widths(rows.front().size());
  for (const Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], row[i].size());
  }
  Row& rule = *rows.emplace(rows.begin() + 1);
  for (const size_t width : widths) rule.emplace_back(width, '-');

  std::string text;
  for (const Row& row : rows) {
    for (size_t i = 0; i < row.size(); ++i) text += fmt::format("| {:{}} ", row[i], widths[i]);
    text += "|\n";
  }
  return text;
}

std::string unless_zero(double value) { return value == 0 ? "" : rounded(value); }

std::string table_of(const Run& run, const std::function<std::string(const lab::Calls&)>& show_calls) {
  std::vector<Row> rows = {{"Workload", "Contender", "Front", "Seconds", "kB up", "kB down", "CPU s", "MiB", "Calls"}};
  for (std::string_view last; const Measurement& measured : run.measurements) {
    rows.push_back({std::exchange(last, measured.workload) == measured.workload ? "" : measured.workload,
                    measured.contender, measured.front, rounded(measured.seconds),
                    unless_zero(static_cast<double>(measured.bytes_up) / 1e3),
                    unless_zero(static_cast<double>(measured.bytes_down) / 1e3), unless_zero(measured.cpu_seconds),
                    unless_zero(static_cast<double>(measured.peak_memory) / MiB),
                    measured.calls.empty() && measured.contender == kOurs ? "0" : show_calls(measured.calls)});
  }
  return markdown(std::move(rows));
}

std::string bound_of(const Target& target) {
  return fmt::format("at {} {}", target.bound == Target::Bound::at_least ? "least" : "most", target.limit);
}

// Each scenario's run on its own link: behind an NFS server, unless only a directory has been measured.
std::vector<Run> headlines_of(const std::vector<Run>& runs) {
  std::vector<Run> headlines;
  for (const Run& run : runs) {
    const bool is_first = headlines.empty() || headlines.back().scenario != run.scenario;
    if (is_first && run.link.name == named(kScenarios, run.scenario)->link.name) headlines.push_back(run);
  }
  return headlines;
}

std::string link_to(const Run& run) { return fmt::format("[{0}](scenarios.md#{0})", run.scenario); }

std::string targets_of(const std::vector<Run>& runs) {
  std::vector<Row> rows = {{"Scenario", "Origin", "Measured", "Target", "Result"}};
  for (const Run& run : runs) {
    for (const Target& target : run.targets) {
      rows.push_back({link_to(run), std::string(name_of(run.origin)), rounded(target.measured) + " " + target.what,
                      bound_of(target), target.met() ? "met" : "**missed**"});
    }
  }
  return markdown(std::move(rows));
}

std::string comparisons_of(const std::vector<Run>& runs) {
  std::vector<Row> rows = {{"Scenario", "Origin", "Cost", "Plain NFS", "tailorfs", "Our gain", "The paper's"}};
  for (const Run& run : runs) {
    for (const Comparison& compared : run.comparisons) {
      rows.push_back({link_to(run), std::string(name_of(run.origin)), compared.what, rounded(compared.plain),
                      rounded(compared.ours), rounded(compared.gain()), rounded(compared.papers_gain)});
    }
  }
  return markdown(std::move(rows));
}

// Draws the charts too.
std::string sections_of(const std::vector<Run>& runs, const std::string& folder) {
  const auto sum = [](const lab::Calls& calls) { return unless_zero(static_cast<double>(lab::total(calls))); };
  std::string text;
  for (std::string_view last; const Run& run : runs) {
    const Scenario& scenario = *named(kScenarios, run.scenario);
    const bool is_first = std::exchange(last, scenario.name) != scenario.name;
    if (is_first) text += fmt::format("\n## {}\n\n{}.\n", scenario.name, scenario.summary);
    text += fmt::format("\nOrigin: {}. Link: {}. Machine: {}, at a load of {:.1f}.\n\n", name_of(run.origin),
                        describe(run.link), run.machine, run.load);
    if (is_first && run.link.name == scenario.link.name) {
      lab::write_file(fmt::format("{}/{}.svg", folder, scenario.name), as_chart(run));
      text += fmt::format("![The times of the table below, as bars]({}.svg)\n\n", scenario.name);
    }
    text += table_of(run, sum);
  }
  return text;
}

// The first line is how readers, and .ci/check-docs, know that nobody edits this page.
void write_page(const std::string& path, std::string_view title, std::string_view introduction, std::string_view body) {
  lab::write_file(path, fmt::format("<!-- Generated from bench.json by `./dev bench --publish`. Do not edit. -->\n\n"
                                    "# {}\n\n{} This page is generated;\n"
                                    "[performance.md](../performance.md) has a summary and the method.\n{}",
                                    title, introduction, body));
}

}  // namespace

std::string rounded(double value) {
  if (std::abs(value) >= 100) return fmt::format("{:.0f}", value);
  return std::abs(value) < 0.001 && value != 0 ? "<0.001" : fmt::format("{:.3g}", value);
}

std::string describe(const Link& link) {
  const uint64_t rate = link.shape.bits_per_second;
  return fmt::format("{} ms, {}", link.shape.round_trip / 1ms,
                     rate == 0 ? "no rate limit" : fmt::format("{} Mbit/s", rate / kMbit));
}

std::string as_table(const Run& run) {
  std::string text = table_of(run, lab::describe) + "\n";
  for (const Target& target : run.targets) {
    text += fmt::format("{:<7}{} {} ({})\n", target.met() ? "met" : "MISSED", rounded(target.measured), target.what,
                        bound_of(target));
  }
  return text;
}

Result<void> publish(const Figures& fresh, const std::string& folder) {
  const std::string record = folder + "/bench.json";
  std::filesystem::create_directory(folder);
  Figures all;
  if (std::filesystem::exists(record)) {
    if (auto loaded = all.load(record); !loaded) return loaded;
  }
  for (const Run& run : fresh.runs()) all.add(run);

  const std::vector<Run> headlines = headlines_of(all.runs());
  write_page(folder + "/targets.md", "Targets", "What each scenario should reach, and whether its latest run did.",
             "\n" + targets_of(headlines));
  write_page(folder + "/gvfs.md", "Beside the GVFS paper",
             "A gain is plain NFS's cost divided by the proxies'. [experiments.md](../experiments.md) describes the "
             "experiments,\nand says how far the gains compare.",
             "\n" + comparisons_of(headlines));
  write_page(folder + "/scenarios.md", "Every measurement",
             "The latest run of each scenario, on each link and origin that has been measured.",
             sections_of(all.runs(), folder));
  return all.save(record);
}

}  // namespace tailorfs::bench
