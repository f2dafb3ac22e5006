#include "sessions/report/report_text.h"

#include <fmt/format.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "sessions/os/text.h"
#include "sessions/os/units.h"

namespace tailorfs {
namespace {

using Json = nlohmann::json;

std::string text_at(const Json& json, const char* name) { return json.at(name).get<std::string>(); }
uint64_t number_at(const Json& json, const char* name) { return json.at(name).get<uint64_t>(); }
std::string size_at(const Json& json, const char* name) { return format_size(number_at(json, name)); }
Duration duration_at(const Json& json, const char* name) {
  return std::chrono::duration_cast<Duration>(json.at(name).get<double>() * 1ms);
}

std::string row(std::string_view label, std::string_view text) {
  return fmt::format("{:<10}{}\n", label, one_line(text));
}

std::string describe_traffic(const Json& link) {
  uint64_t total = 0;
  std::string list;
  for (const auto& [procedure, count] : link.at("calls").items()) {
    if (count.get<uint64_t>() == 0) continue;
    total += count.get<uint64_t>();
    list += fmt::format("{} {} {}", list.empty() ? ":" : ",", procedure, count.get<uint64_t>());
  }
  return row("traffic",
             fmt::format("{} sent, {} received", size_at(link, "bytes_sent"), size_at(link, "bytes_received"))) +
         row("calls", fmt::format("{}{}", total, list));
}

std::string describe_link(const Json& link) {
  const std::string server = text_at(link, "server");
  if (!link.at("connected").get<bool>()) {
    const std::string trouble = text_at(link, "trouble");
    return fmt::format("waiting for {}{}", server, trouble.empty() ? "" : " (" + trouble + ")");
  }
  if (!link.contains("round_trip_ms")) return "connected to " + server;
  return fmt::format("connected to {}, round trip {}", server, format_duration(duration_at(link, "round_trip_ms")));
}

std::string describe_hits(const Json& count) {
  const uint64_t hits = number_at(count, "hits");
  const uint64_t all = hits + number_at(count, "misses");
  if (all == 0) return "not used yet";
  return fmt::format("{} of {} operations ({}%) did not wait for the server", hits, all, hits * 100 / all);
}

std::string describe_writes(const Json& report) {
  const bool is_untroubled = number_at(report, "conflicts") == 0 && text_at(report, "flush_trouble").empty();
  if (number_at(report, "dirty_bytes") == 0) return is_untroubled ? "all committed at the origin" : "none waiting";
  std::string text = size_at(report, "dirty_bytes") + " not yet committed at the origin";
  if (const uint64_t names = number_at(report, "dirty_names"); names > 0)
    text += fmt::format(", with {} of names or attributes", counted(names, "change"));
  if (number_at(report, "dirty_files") == 0) return text;
  return fmt::format("{}, in {}; the oldest has waited {}", text, counted(number_at(report, "dirty_files"), "file"),
                     format_duration(duration_at(report, "dirty_age_ms")));
}

std::string describe_troubles(const Json& report) {
  const std::string trouble = text_at(report, "flush_trouble");
  const uint64_t conflicts = number_at(report, "conflicts");
  const std::string lost =
      fmt::format("changes to {} did not reach the origin; see `tailorfs conflicts`", counted(conflicts, "file"));
  return (trouble.empty() ? "" : row("trouble", trouble)) + row("conflicts", conflicts == 0 ? "none" : lost);
}

std::string describe_session(const Json& report) {
  std::string text = text_at(report, "session") + ", " + text_at(report, "consistency");
  if (report.value("write_back", "none") != "none") text += ", with write-back";
  if (report.at("read_only").get<bool>()) text += ", read-only";
  for (const auto& [name, usual] : {std::pair("identity", "pass"), std::pair("profile", "")}) {
    if (text_at(report, name) != usual) text += fmt::format(", {} {}", name, text_at(report, name));
  }
  return text;
}

std::string describe_metrics(const Json& report) {
  if (!report.contains("metrics")) return "";
  const Json& metrics = report.at("metrics");
  if (metrics.contains("trouble")) return row("metrics", text_at(metrics, "trouble"));
  return row("metrics", fmt::format("http://{}/metrics", text_at(metrics, "listen")));
}

std::string describe_sources(const Json& report) {
  std::string sources = fmt::format("{} from the cache, {} from the server", size_at(report, "bytes_from_cache"),
                                    size_at(report, "bytes_from_server"));
  if (report.contains("peers")) sources += fmt::format(", {} from peers", size_at(report, "bytes_from_peers"));
  if (number_at(report, "bytes_unchanged") > 0)
    sources += fmt::format(", {} from older copies", size_at(report, "bytes_unchanged"));
  if (!report.contains("peers")) return row("sources", sources);
  const Json& peers = report.at("peers");
  std::string serving = fmt::format("{} served at {}", size_at(peers, "bytes_served"), text_at(peers, "listen"));
  if (const uint64_t rejected = number_at(peers, "rejected_blocks"); rejected > 0)
    serving += fmt::format("; {} rejected", counted(rejected, "wrong block"));
  for (const Json& peer : peers.at("avoided")) serving += "; avoiding " + peer.get<std::string>();
  return row("sources", sources) + row("peers", serving);
}

std::string describe_client(const Json& report) {
  const Json& cache = report.at("cache");
  return (report.contains("listen") ? row("NFS port", text_at(report, "listen")) : "") +
         row("link", describe_link(report.at("link"))) +
         (report.at("serving_offline").get<bool>() ? row("offline", "serving what is cached, which may be out of date")
                                                   : "") +
         describe_traffic(report.at("link")) +
         row("cache",
             fmt::format("{} of {}, in {}", size_at(cache, "bytes"), size_at(cache, "size"), text_at(cache, "dir"))) +
         row("metadata", describe_hits(cache.at("metadata"))) + row("data", describe_hits(cache.at("data"))) +
         row("programs",
             fmt::format("{} read, {} written", size_at(report, "bytes_read"), size_at(report, "bytes_written"))) +
         describe_sources(report) + row("prefetch", size_at(report, "prefetched_bytes") + " fetched in bulk") +
         row("recalls", fmt::format("{} received", number_at(report, "recalls"))) +
         row("writes", describe_writes(report)) + describe_troubles(report);
}

std::string describe_origin(const Json& report) {
  const Duration wait = duration_at(report, "origin_wait_ms");
  return row("export", text_at(report, "export")) +
         (wait < 1s ? "" : row("trouble", "the origin has left a call unanswered for " + format_duration(wait)));
}

std::string describe_server(const Json& report) {
  std::string text =
      describe_origin(report) + row("listen", text_at(report, "listen")) + describe_traffic(report.at("link")) +
      row("held", counted(number_at(report, "held_files"), "file") + " that clients use without asking") +
      row("recalls", fmt::format("{} sent", number_at(report, "recalls"))) +
      (report.at("in_grace").get<bool>()
           ? row("grace", "calls wait until the clients of the last run are back, or their lease is over")
           : "") +
      row("clients", fmt::format("{} connected", report.at("clients").size()));
  for (const Json& client : report.at("clients"))
    text += row("", text_at(client, "id") + " at " + text_at(client, "address"));
  return text;
}

}  // namespace

Result<std::string> describe_report(const std::string& report) {
  try {
    const Json json = Json::parse(report);
    const bool is_server = json.contains("clients");
    return row("session", describe_session(json)) +
           row(is_server ? "server" : "client", fmt::format("process {}, up for {}", number_at(json, "pid"),
                                                            format_duration(duration_at(json, "uptime_ms")))) +
           describe_metrics(json) + (is_server ? describe_server(json) : describe_client(json));
  } catch (const Json::exception&) {
    return Error{EPROTO, "the running proxy is of another version; restart it, or use --json"};
  }
}

bool is_connected_in(const std::string& report) {
  try {
    return Json::parse(report).at("link").at("connected").get<bool>();
  } catch (const Json::exception&) {
    return false;
  }
}

std::optional<Unsent> backlog_in(const std::string& report) {
  try {
    const Json json = Json::parse(report);
    if (number_at(json, "dirty_bytes") == 0) return std::nullopt;
    const Json& link = json.at("link");
    return Unsent{fmt::format("{} left to send; {}", size_at(json, "dirty_bytes"), one_line(describe_link(link))),
                  link.at("connected").get<bool>()};
  } catch (const Json::exception&) {
    return std::nullopt;
  }
}

}  // namespace tailorfs
