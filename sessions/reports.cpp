#include "sessions/reports.h"

#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "sessions/text.h"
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
Duration duration_at(const Json& json, const char* name) {
  return std::chrono::duration_cast<Duration>(json.at(name).get<double>() * 1ms);
}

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
  return fmt::format("connected to {}, round trip {}", server, format_duration(duration_at(link, "round_trip_ms")));
}

std::string describe_hits(const Json& count) {
  const uint64_t hits = number_at(count, "hits");
  const uint64_t all = hits + number_at(count, "misses");
  if (all == 0) return "not used yet";
  return fmt::format("{} of {} operations ({}%) did not wait for the server", hits, all, hits * 100 / all);
}

std::string describe_writes(const Json& report) {
  if (number_at(report, "dirty_bytes") == 0)
    return number_at(report, "conflicts") == 0 ? "all committed at the origin" : "none waiting";
  std::string text = size_at(report, "dirty_bytes") + " not yet committed at the origin";
  if (number_at(report, "dirty_files") == 0) return text;
  return fmt::format("{}, in {}; the oldest has waited {}", text, counted(number_at(report, "dirty_files"), "file"),
                     format_duration(duration_at(report, "dirty_age_ms")));
}

std::string describe_troubles(const Json& report) {
  const std::string trouble = text_at(report, "flush_trouble");
  const uint64_t conflicts = number_at(report, "conflicts");
  const std::string lost =
      fmt::format("changes to {} did not reach the origin; see `tailorfs conflicts`", counted(conflicts, "file"));
  return (trouble.empty() ? "" : row("trouble", one_line(trouble))) + row("conflicts", conflicts == 0 ? "none" : lost);
}

std::string describe_client(const Json& report) {
  const Json& cache = report.at("cache");
  return (report.contains("listen") ? row("NFS port", text_at(report, "listen")) : "") +
         row("link", describe_link(report.at("link"))) + describe_traffic(report.at("link")) +
         row("cache",
             fmt::format("{} of {}, in {}", size_at(cache, "bytes"), size_at(cache, "size"), text_at(cache, "dir"))) +
         row("metadata", describe_hits(cache.at("metadata"))) + row("data", describe_hits(cache.at("data"))) +
         row("prefetch", size_at(report, "prefetched_bytes") + " fetched in bulk") +
         row("recalls", fmt::format("{} received", number_at(report, "recalls"))) +
         row("writes", describe_writes(report)) + describe_troubles(report);
}

std::string describe_server(const Json& report) {
  std::string text =
      row("export", text_at(report, "export")) + row("listen", text_at(report, "listen")) +
      describe_traffic(report.at("link")) +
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

std::string server_report(const Settings& settings, const Address& listen, const ServerStatus& status) {
  Json report = bound_at(listen);
  report["session"] = settings.session;
  report["consistency"] = model_name(status.terms.model);
  report["export"] = settings.server.origin;
  report["link"] = traffic(status.link_calls, status.bytes_sent, status.bytes_received);
  report["held_files"] = status.held_files;
  report["recalls"] = status.recalls;
  report["in_grace"] = status.in_grace;
  Json& clients = report["clients"] = Json::array();
  for (const auto& client : status.clients) {
    clients.push_back({{"id", id_text(client.id)}, {"address", client.address.to_string()}});
  }
  return dump(report);
}

std::string client_report(const Settings& settings, const std::optional<Address>& listen, const ClientStatus& status) {
  Json report = listen ? bound_at(*listen) : Json{{"pid", getpid()}};
  report["session"] = settings.session;
  const Model model = status.link.terms.value_or(settings.terms).model;
  report["consistency"] = model_name(model);
  report["write_back"] = write_back_name(model == Model::close_to_open ? WriteBack::none : settings.client.write_back);
  report["id"] = id_text(status.id);
  report["dirty_bytes"] = status.dirty_bytes;
  report["dirty_files"] = status.dirty_files;
  report["dirty_age_ms"] = status.dirty_age / 1ms;
  report["flush_trouble"] = status.flush_trouble;
  report["conflicts"] = status.conflicts;
  report["recalls"] = status.recalls;
  report["prefetched_bytes"] = status.prefetched_bytes;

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
    const bool delays = !is_server && text_at(json, "write_back") != write_back_name(WriteBack::none);
    return row("session", fmt::format("{}, {}{}", text_at(json, "session"), text_at(json, "consistency"),
                                      delays ? ", with write-back" : "")) +
           row(is_server ? "server" : "client", fmt::format("process {}", number_at(json, "pid"))) +
           (is_server ? describe_server(json) : describe_client(json));
  } catch (const Json::exception&) {
    return Error{EPROTO, "the running proxy is of another version; restart it, or use --json"};
  }
}

std::optional<Backlog> backlog_in(const std::string& report) {
  try {
    const Json json = Json::parse(report);
    if (number_at(json, "dirty_bytes") == 0) return std::nullopt;
    const Json& link = json.at("link");
    return Backlog{fmt::format("{} left to send; {}", size_at(json, "dirty_bytes"), describe_link(link)),
                   link.at("connected").get<bool>()};
  } catch (const Json::exception&) {
    return std::nullopt;
  }
}

std::string conflicts_report(const std::vector<Conflict>& conflicts) {
  Json list = Json::array();
  for (const Conflict& conflict : conflicts) {
    list.push_back({{"name", conflict.name},
                    {"copy", conflict.copy},
                    {"size", conflict.size ? Json(*conflict.size) : Json()},
                    {"path", conflict.path},
                    {"reason", conflict.reason},
                    {"missing", conflict.missing}});
  }
  return dump(list);
}

std::string server_ready_report(const Address& listen) { return dump(bound_at(listen)); }

std::string client_ready_report(const Address& listen, const NfsMount& mount) {
  Json report = bound_at(listen);
  report["export"] = "/" + mount.session;
  report["mount_options"] = mount.options();
  return dump(report);
}

}  // namespace tailorfs
