#include "netem/bench/report.h"

#include <sys/utsname.h>

#include <cstdlib>
#include <nlohmann/json.hpp>
#include <thread>

#include "common/bytes.h"

namespace tailorfs::bench {
namespace {

using Json = nlohmann::ordered_json;
using Row = std::vector<std::string>;

Row row_of(const Measurement& measured) {
  return {measured.contender,
          measured.front,
          measured.workload,
          fmt::format("{:.3f}", measured.seconds),
          measured.calls.empty() ? "0" : lab::describe(measured.calls),
          std::to_string(measured.bytes_up),
          std::to_string(measured.bytes_down),
          measured.peak_memory == 0 ? "" : fmt::format("{:.1f}", static_cast<double>(measured.peak_memory) / MiB)};
}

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

Json json_of(const Measurement& measured) {
  return {{"contender", measured.contender},   {"front", measured.front},
          {"workload", measured.workload},     {"seconds", measured.seconds},
          {"calls", measured.calls},           {"bytes_up", measured.bytes_up},
          {"bytes_down", measured.bytes_down}, {"peak_memory_bytes", measured.peak_memory}};
}

Json json_of(const Target& target) {
  return {{"what", target.what},
          {"measured", target.measured},
          {target.bound == Target::Bound::at_least ? "at_least" : "at_most", target.limit},
          {"met", target.met()}};
}

Json json_of(const Link& link) {
  return {{"name", link.name},
          {"round_trip_ms", link.shape.round_trip / 1ms},
          {"bits_per_second", link.shape.bits_per_second}};
}

Json machine() {
  utsname system = {};
  lab::check_call(uname(&system), "asking for the kernel's version");
  double load = 0;
  lab::check_call(getloadavg(&load, 1), "asking for the load");
  return {{"kernel", system.release}, {"cores", std::thread::hardware_concurrency()}, {"load_at_end", load}};
}

}  // namespace

std::string describe(const Link& link) {
  const uint64_t rate = link.shape.bits_per_second;
  return fmt::format("{} ms, {}", link.shape.round_trip / 1ms,
                     rate == 0 ? "no rate limit" : fmt::format("{} Mbit/s", rate / kMbit));
}

std::string as_table(const Run& run) {
  std::vector<Row> rows = {
      {"Contender", "Front", "Workload", "Seconds", "Calls on the link", "Bytes up", "Bytes down", "Proxy MiB"}};
  for (const Measurement& measured : run.measurements) rows.push_back(row_of(measured));
  std::string text = markdown(std::move(rows)) + "\n";
  for (const Target& target : run.targets) {
    text += fmt::format("{:<7}{:.4g} {} (at {} {})\n", target.met() ? "met" : "MISSED", target.measured, target.what,
                        target.bound == Target::Bound::at_least ? "least" : "most", target.limit);
  }
  return text;
}

std::string as_json(const std::vector<Run>& runs) {
  Json report = {{"machine", machine()}, {"runs", Json::array()}};
  for (const Run& run : runs) {
    Json entry = {{"scenario", run.scenario},
                  {"link", json_of(run.link)},
                  {"measurements", Json::array()},
                  {"targets", Json::array()}};
    for (const Measurement& measured : run.measurements) entry["measurements"].push_back(json_of(measured));
    for (const Target& target : run.targets) entry["targets"].push_back(json_of(target));
    report["runs"].push_back(std::move(entry));
  }
  return report.dump(2) + "\n";
}

}  // namespace tailorfs::bench
