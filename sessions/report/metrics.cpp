#include "sessions/report/metrics.h"

#include <fmt/format.h>

#include <array>
#include <nlohmann/json.hpp>

#include "rpc/fs/operation_counts.h"

namespace tailorfs {
namespace {

// One value of a report. Those of one name follow each other, and the first has the help. Counters end in "_total".
struct Metric {
  const char* field;
  std::string_view name;
  std::string_view label;
  std::string_view help;
};

constexpr auto kMetrics = std::to_array<Metric>({
    {"/link/connected", "link_up", "", "Whether the link to the server works."},
    {"/link/round_trip_ms", "link_round_trip_seconds", "", "The round-trip time when the link was made."},
    {"/link/connections", "link_connections_total", "", "Connections made to the server."},
    {"/link/bytes_sent", "link_bytes_total", R"(direction="sent")", "Traffic on the link, after compression."},
    {"/link/bytes_received", "link_bytes_total", R"(direction="received")"},
    {"/serving_offline", "serving_offline", "", "Whether cached files are served while the server is away."},
    {"/cache/metadata/hits", "cache_hits_total", R"(kind="metadata")", "Operations that did not wait for the server."},
    {"/cache/data/hits", "cache_hits_total", R"(kind="data")"},
    {"/cache/metadata/misses", "cache_misses_total", R"(kind="metadata")", "Operations that waited for the server."},
    {"/cache/data/misses", "cache_misses_total", R"(kind="data")"},
    {"/cache/bytes", "cache_bytes", "", "What the cache takes."},
    {"/cache/size", "cache_limit_bytes", "", "The most that the cache takes."},
    {"/bytes_read", "read_bytes_total", "", "File contents given to programs."},
    {"/bytes_written", "written_bytes_total", "", "File contents taken from programs."},
    {"/bytes_from_cache", "source_bytes_total", R"(source="cache")", "File contents, by where they came from."},
    {"/bytes_from_server", "source_bytes_total", R"(source="server")"},
    {"/bytes_from_peers", "source_bytes_total", R"(source="peers")"},
    {"/bytes_unchanged", "source_bytes_total", R"(source="older_copies")"},
    {"/peers/bytes_served", "peer_served_bytes_total", "", "File contents given to peers."},
    {"/peers/rejected_blocks", "peer_rejected_blocks_total", "", "Blocks from peers that were not the server's."},
    {"/peers/avoided", "peers_avoided", "", "Peers that have lately failed, or been slower than the server."},
    {"/prefetched_bytes", "prefetched_bytes_total", "", "File contents fetched in bulk."},
    {"/dirty_bytes", "dirty_bytes", "", "Taken from programs, and not yet committed at the origin."},
    {"/dirty_files", "dirty_files", "", "Files with delayed changes."},
    {"/dirty_names", "dirty_names", "", "Delayed creates, removes, renames, links and changes of attributes."},
    {"/dirty_age_ms", "dirty_age_seconds", "", "The age of the oldest delayed change."},
    {"/conflicts", "conflicts", "", "Conflicts that are yet to be settled."},
    {"/recalls", "recalls_total", "", "Files that were recalled."},
    {"/clients", "clients", "", "Connected clients."},
    {"/origin_wait_ms", "origin_wait_seconds", "", "The age of the oldest call that the origin has not answered."},
    {"/held_files", "held_files", "", "Files that clients use without asking."},
    {"/in_grace", "in_grace", "", "Whether calls wait for the clients of the server's last run."},
});

// No label holds a file's name, and the names of sessions and procedures need no escapes.
class Exposition {
 public:
  explicit Exposition(const nlohmann::json& report) : session_(report.at("session").get<std::string>()) {}

  void begin(std::string_view name, std::string_view type, std::string_view help) {
    text_ += fmt::format("# HELP tailorfs_{0} {1}\n# TYPE tailorfs_{0} {2}\n", name, help, type);
  }

  void add(std::string_view name, std::string_view labels, auto value) {
    text_ +=
        fmt::format("tailorfs_{}{{session=\"{}\"{}{}}} {}\n", name, session_, labels.empty() ? "" : ",", labels, value);
  }

  void add_field(const Metric& metric, const nlohmann::json& value) {
    const bool is_counter = metric.name.ends_with("_total");
    if (!metric.help.empty()) begin(metric.name, is_counter ? "counter" : "gauge", metric.help);
    if (metric.name.ends_with("_seconds")) return add(metric.name, metric.label, value.get<double>() / 1000);
    if (value.is_boolean()) return add(metric.name, metric.label, value.get<bool>() ? 1 : 0);
    add(metric.name, metric.label, value.is_array() ? value.size() : value.get<uint64_t>());
  }

  void add_operations(const std::string& stem, const nlohmann::json& operations, std::string_view whose) {
    const auto label = [](const std::string& procedure) { return fmt::format("procedure=\"{}\"", procedure); };
    begin(stem + "_errors_total", "counter", fmt::format("Calls {} that failed, but not for a missing name.", whose));
    for (const auto& [procedure, count] : operations.items())
      add(stem + "_errors_total", label(procedure), count.at("errors").get<uint64_t>());

    const std::string name = stem + "_duration_seconds";
    begin(name, "histogram", fmt::format("How long calls {} took.", whose));
    for (const auto& [procedure, count] : operations.items()) {
      uint64_t so_far = 0;
      for (size_t i = 0; i <= kLatencyBounds.size(); ++i) {
        so_far += count.at("latencies").at(i).get<uint64_t>();
        const std::string bound =
            i < kLatencyBounds.size() ? fmt::format("{}", to_seconds(kLatencyBounds.at(i))) : "+Inf";
        add(name + "_bucket", fmt::format("{},le=\"{}\"", label(procedure), bound), so_far);
      }
      add(name + "_sum", label(procedure), count.at("seconds").get<double>());
      add(name + "_count", label(procedure), so_far);
    }
  }

  std::string take() { return std::move(text_); }

 private:
  std::string session_;
  std::string text_;
};

}  // namespace

std::string metrics_of(const std::string& report) {
  const nlohmann::json json = nlohmann::json::parse(report);
  const auto role = json.at("role").get<std::string>();
  Exposition out(json);
  out.begin("info", "gauge", "What this proxy is.");
  out.add("info", fmt::format(R"(role="{}",consistency="{}")", role, json.at("consistency").get<std::string>()), 1);
  for (const Metric& metric : kMetrics) {
    if (const nlohmann::json::json_pointer field(metric.field); json.contains(field))
      out.add_field(metric, json.at(field));
  }
  out.begin("link_calls_total", "counter", "Calls on the link.");
  for (const auto& [procedure, count] : json.at("link").at("calls").items())
    out.add("link_calls_total", fmt::format("procedure=\"{}\"", procedure), count.get<uint64_t>());
  const bool is_server = role == "server";
  out.add_operations(is_server ? "origin_call" : "operation", json.at("operations"),
                     is_server ? "on the origin" : "of programs");
  return out.take();
}

}  // namespace tailorfs
