#include "sessions/report/reports.h"

#include <fmt/format.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "common/base/plain_text.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs {
namespace {

using Json = nlohmann::json;

// Paths need not be UTF-8.
std::string dump(const Json& json) {
  return plain_json(json.dump(2, ' ', false, Json::error_handler_t::replace)) + "\n";
}

std::string id_text(ClientId id) { return fmt::format("{:016x}", static_cast<uint64_t>(id)); }

Json hit_counts(const HitCount& count) { return {{"hits", count.hits}, {"misses", count.misses}}; }

Json traffic(const std::map<std::string, uint64_t>& calls, uint64_t sent, uint64_t received) {
  return {{"calls", calls}, {"bytes_sent", sent}, {"bytes_received", received}};
}

Json bound_at(const Address& listen) { return {{"listen", listen.to_string()}, {"port", listen.port}}; }

Json whereabouts(const Presence& presence) {
  Json report = presence.listen ? bound_at(*presence.listen) : Json::object();
  report["pid"] = getpid();
  if (const auto& metrics = presence.metrics)
    report["metrics"] = *metrics ? bound_at(**metrics) : Json{{"trouble", metrics->error().message}};
  if (presence.peers) report["peers"] = bound_at(*presence.peers);
  return report;
}

std::string identity_name(const Identity& identity) {
  if (identity.rule == Identity::Rule::fixed) return fmt::format("{}:{}", identity.uid, identity.gid);
  return identity.rule == Identity::Rule::pass ? "pass" : "squash-root";
}

// What both proxies report.
Json common_report(const Settings& settings, const Presence& presence, const SessionTerms& terms,
                   const OperationCounts& counts) {
  Json report = whereabouts(presence);
  report["session"] = settings.session;
  report["profile"] = settings.profile;
  report["uptime_ms"] = presence.uptime / 1ms;
  report["consistency"] = model_name(terms.model);
  report["read_only"] = terms.read_only;
  report["identity"] = identity_name(terms.identity);
  for (const Duration bound : kLatencyBounds) report["latency_bounds_us"].push_back(bound / 1us);
  Json& operations = report["operations"] = Json::object();
  for (const auto& [procedure, count] : counts) {
    operations[std::string(nfs::procedure_name(procedure))] = {{"calls", count.calls},
                                                               {"errors", count.errors},
                                                               {"seconds", to_seconds(count.time)},
                                                               {"latencies", count.latencies}};
  }
  return report;
}

Json peer_report(const PeerStatus& status) {
  Json avoided = Json::array();
  for (const Address& peer : status.avoided) avoided.push_back(peer.to_string());
  return {{"bytes_served", status.bytes_served}, {"rejected_blocks", status.rejected_blocks}, {"avoided", avoided}};
}

}  // namespace

std::string server_report(const Settings& settings, const Presence& presence, const ServerStatus& status) {
  Json report = common_report(settings, presence, status.terms, status.origin_calls);
  report["role"] = "server";
  report["export"] = settings.server.origin;
  report["link"] = traffic(status.link_calls, status.bytes_sent, status.bytes_received);
  report["origin_wait_ms"] = status.origin_wait / 1ms;
  report["held_files"] = status.held_files;
  report["recalls"] = status.recalls;
  report["in_grace"] = status.in_grace;
  Json& clients = report["clients"] = Json::array();
  for (const auto& client : status.clients) {
    clients.push_back({{"id", id_text(client.id)}, {"address", client.address.to_string()}});
  }
  return dump(report);
}

std::string client_report(const Settings& settings, const Presence& presence, const ClientStatus& status) {
  const SessionTerms terms = status.last_terms.value_or(settings.terms);
  const Model model = terms.model;
  Json report = common_report(settings, presence, terms, status.operations);
  report["role"] = "client";
  report["serving_offline"] = status.is_offline;
  report["bytes_read"] = status.bytes_read;
  report["bytes_written"] = status.bytes_written;
  report["bytes_from_cache"] = status.bytes_from_cache;
  report["bytes_from_server"] = status.bytes_from_server;
  report["bytes_from_peers"] = status.bytes_from_peers;
  report["bytes_unchanged"] = status.bytes_unchanged;
  if (status.peers) report["peers"].update(peer_report(*status.peers));
  const WriteBack allowed = model == Model::delegation ? WriteBack::all
                            : model == Model::polling  ? WriteBack::data
                                                       : WriteBack::none;
  report["write_back"] = write_back_name(std::min(allowed, settings.client.write_back));
  report["id"] = id_text(status.id);
  report["dirty_bytes"] = status.dirty_bytes;
  report["dirty_files"] = status.dirty_files;
  report["dirty_names"] = status.dirty_names;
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

std::string server_ready_report(const Presence& presence) { return dump(whereabouts(presence)); }

std::string client_ready_report(const Presence& presence, const NfsMount& mount) {
  Json report = whereabouts(presence);
  report["export"] = "/" + mount.session;
  report["mount_options"] = mount.options();
  return dump(report);
}

}  // namespace tailorfs
