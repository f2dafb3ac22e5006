#include "sessions/reports.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "sessions/units.h"

namespace tailorfs {
namespace {

using Json = nlohmann::json;

// Paths need not be UTF-8.
std::string dump(const Json& json) { return json.dump(2, ' ', false, Json::error_handler_t::replace) + "\n"; }

std::string id_text(ClientId id) { return fmt::format("{:016x}", static_cast<uint64_t>(id)); }

Json hit_counts(const HitCount& count) { return {{"hits", count.hits}, {"misses", count.misses}}; }

Json traffic(const std::map<std::string, uint64_t>& calls, uint64_t sent, uint64_t received) {
  return {{"calls", calls}, {"bytes_sent", sent}, {"bytes_received", received}};
}

Json bound_at(const Address& listen) {
  return {{"listen", listen.to_string()}, {"port", listen.port}, {"pid", getpid()}};
}

std::string text_at(const Json& json, const char* name) { return json.at(name).get<std::string>(); }
uint64_t number_at(const Json& json, const char* name) { return json.at(name).get<uint64_t>(); }
std::string size_at(const Json& json, const char* name) { return format_size(number_at(json, name)); }

std::string row(std::string_view label, std::string_view text) { return fmt::format("{:<10}{}\n", label, text); }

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
  const auto round_trip = std::chrono::duration_cast<Duration>(link.at("round_trip_ms").get<double>() * 1ms);
  return fmt::format("connected to {}, round trip {}", server, format_duration(round_trip));
}

std::string describe_hits(const Json& count) {
  const uint64_t hits = number_at(count, "hits");
  const uint64_t all = hits + number_at(count, "misses");
  if (all == 0) return "not used yet";
  return fmt::format("{} of {} operations ({}%) did not wait for the server", hits, all, hits * 100 / all);
}

std::string describe_client(const Json& report) {
  const Json& cache = report.at("cache");
  const bool dirty = number_at(report, "dirty_bytes") > 0;
  return (report.contains("listen") ? row("NFS port", text_at(report, "listen")) : "") +
         row("link", describe_link(report.at("link"))) + describe_traffic(report.at("link")) +
         row("cache",
             fmt::format("{} of {}, in {}", size_at(cache, "bytes"), size_at(cache, "size"), text_at(cache, "dir"))) +
         row("metadata", describe_hits(cache.at("metadata"))) + row("data", describe_hits(cache.at("data"))) +
         row("writes", dirty ? size_at(report, "dirty_bytes") + " not yet committed at the origin"
                             : "all committed at the origin");
}

std::string describe_server(const Json& report) {
  std::string text = row("export", text_at(report, "export")) + row("listen", text_at(report, "listen")) +
                     describe_traffic(report.at("link")) +
                     row("clients", fmt::format("{} connected", report.at("clients").size()));
  for (const Json& client : report.at("clients"))
    text += row("", text_at(client, "id") + " at " + text_at(client, "address"));
  return text;
}

}  // namespace

std::string server_report(const Settings& settings, const Address& listen, const ServerStatus& status) {
  Json report = bound_at(listen);
  report["session"] = settings.session;
  report["consistency"] = model_name(status.terms.model);
  report["export"] = settings.server.origin;
  report["link"] = traffic(status.link_calls, status.bytes_sent, status.bytes_received);
  Json& clients = report["clients"] = Json::array();
  for (const auto& client : status.clients) {
    clients.push_back({{"id", id_text(client.id)}, {"address", client.address.to_string()}});
  }
  return dump(report);
}

std::string client_report(const Settings& settings, const std::optional<Address>& listen, const ClientStatus& status) {
  Json report = listen ? bound_at(*listen) : Json{{"pid", getpid()}};
  report["session"] = settings.session;
  report["consistency"] = model_name(status.link.terms.value_or(settings.terms).model);
  report["id"] = id_text(status.id);
  report["dirty_bytes"] = status.dirty_bytes;

  Json& link = report["link"] = traffic(status.link.calls, status.link.bytes_sent, status.link.bytes_received);
  link["server"] = settings.client.server.to_string();
  link["connected"] = status.link.connected;
  link["trouble"] = status.link.trouble;
  link["connections"] = status.link.connections;
  if (status.link.round_trip) link["round_trip_ms"] = to_seconds(*status.link.round_trip) * 1000;

  Json& cache = report["cache"] =
      hit_counts({status.metadata.hits + status.data.hits, status.metadata.misses + status.data.misses});
  cache["dir"] = settings.client.cache_dir;
  cache["bytes"] = status.cache_bytes;
  cache["size"] = status.cache_size;
  cache["metadata"] = hit_counts(status.metadata);
  cache["data"] = hit_counts(status.data);
  return dump(report);
}

Result<std::string> describe_report(const std::string& report) {
  try {
    const Json json = Json::parse(report);
    const bool is_server = json.contains("clients");
    return row("session", fmt::format("{}, {}", text_at(json, "session"), text_at(json, "consistency"))) +
           row(is_server ? "server" : "client", fmt::format("process {}", number_at(json, "pid"))) +
           (is_server ? describe_server(json) : describe_client(json));
  } catch (const Json::exception&) {
    return Error{EPROTO, "the running proxy is of another version; restart it, or use --json"};
  }
}

std::string server_ready_report(const Address& listen) { return dump(bound_at(listen)); }

std::string client_ready_report(const Address& listen, const NfsMount& mount) {
  Json report = bound_at(listen);
  report["export"] = "/" + mount.session;
  report["mount_options"] = mount.options();
  return dump(report);
}

}  // namespace tailorfs
