#include "sessions/report/report_json.h"

#include <cerrno>

#include "common/base/plain_text.h"
#include "sessions/control/control.h"
#include "sessions/report/json_fields.h"

namespace tailorfs {
namespace json {

static void port_fields(auto& io, const std::string& place, std::optional<Address>& bound) {
  io(place + "/listen", bound);
  if (bound) io.derived(place + "/port", bound->port);
}

static void fields(auto& io, Presence& presence) {
  io("/pid", presence.pid);
  port_fields(io, "", presence.listen);
  port_fields(io, "/peers", presence.peers);
  port_fields(io, "/metrics", presence.metrics);
  io("/metrics/trouble", presence.metrics_trouble);
}

static void fields(auto& io, OperationCount& count) {
  io("/calls", count.calls);
  io("/errors", count.errors);
  io("/seconds", count.time, Fraction{1s});
  io("/latencies", count.latencies);
}

static void fields(auto& io, HitCount& count) {
  io("/hits", count.hits);
  io("/misses", count.misses);
}

static void fields(auto& io, WaitTotal& total) {
  io("/calls", total.calls);
  io("/seconds", total.time, Fraction{1s});
}

static void fields(auto& io, WaitingCall& call) {
  io("/operation", call.operation);
  io("/uid", call.uid);
  io("/path", call.path);
  io("/caller", call.caller);
  io("/waited_ms", call.time);
  io("/cause", call.cause);
  io("/waits_for", call.waits_for);
  io("/client", call.client);
  io("/address", call.address);
}

static void fields(auto& io, Waits& waits) {
  io("/causes", waits.causes);
  io("/waiting", waits.waiting);
  io("/calls", waits.calls);
}

static void fields(auto& io, ClientWaits& client) {
  fields(io, client.waits);
  io("/metadata", client.metadata);
  io("/data", client.data);
}

static void fields(auto& io, Lock& lock) {
  static constexpr auto kFamilies = std::to_array<std::string_view>({"fcntl", "flock"});
  static constexpr auto kModes = std::to_array<std::string_view>({"none", "shared", "exclusive"});
  io("/client", lock.owner.client);
  io("/pid", lock.pid);
  io("/kind", lock.family, Names{kFamilies});
  io("/mode", lock.mode, Names{kModes});
  io("/start", lock.range.begin);
  // Many readers of JSON cannot hold the largest offset.
  std::optional<uint64_t> end;
  if (lock.range.end < kEndOfLocks) end = lock.range.end;
  io("/end", end);
  lock.range.end = end.value_or(kEndOfLocks);
}

static void fields(auto& io, LockStatus::Listed& listed) {
  io("/path", listed.path);
  fields(io, listed.lock);
  io("/waits_for", listed.obstacle);
}

static void fields(auto& io, LockStatus::Right& right) {
  io("/path", right.path);
  io("/client", right.client);
}

static void fields(auto& io, LockStatus& locks) {
  io("/held", locks.held);
  io("/waiting", locks.waiting);
  io("/cached", locks.cached);
  io("/holders", locks.holders);
  io("/waiters", locks.waiters);
  io("/rights", locks.rights);
}

static void fields(auto& io, PeerStatus& peers) {
  io("/listen", peers.listen);
  io("/bytes_served", peers.bytes_served);
  io("/rejected_blocks", peers.rejected_blocks);
  io("/avoided", peers.avoided);
}

static void fields(auto& io, ClientReport& client) {
  static constexpr auto kLocalLocks = std::to_array<std::string_view>({"setting", "nfs_mount", "old_server"});
  ClientStatus& status = client.status;
  io("/id", status.id);
  io("/write_back", client.write_back);
  io("/serving_offline", status.is_offline);
  io("/bytes_read", status.bytes_read);
  io("/bytes_written", status.bytes_written);
  io("/bytes_from_cache", status.bytes_from_cache);
  io("/bytes_from_server", status.bytes_from_server);
  io("/bytes_from_peers", status.bytes_from_peers);
  io("/bytes_unchanged", status.bytes_unchanged);
  io("/prefetched_bytes", status.prefetched_bytes);
  io("/dirty_bytes", status.dirty_bytes);
  io("/dirty_files", status.dirty_files);
  io("/dirty_names", status.dirty_names);
  io("/dirty_age_ms", status.dirty_age);
  io("/flush_trouble", status.flush_trouble);
  io("/conflicts", status.conflicts);
  io("/recalls", status.recalls);
  io("/peers", status.peers);
  io("/waits", status.waits);
  io("/locks", status.locks);
  io("/local_locks", status.local_locks, Names{kLocalLocks});
  io("/advice", client.advice);

  io("/link/server", client.server);
  io("/link/connected", status.link.connected);
  io("/link/trouble", status.link.trouble);
  io("/link/connections", status.link.connections);
  io("/link/round_trip_ms", status.link.round_trip, Fraction{1ms});
  io("/link/calls", status.link.calls);
  io("/link/bytes_sent", status.link.bytes_sent);
  io("/link/bytes_received", status.link.bytes_received);

  io("/cache/dir", client.cache_dir);
  io("/cache/bytes", status.cache_bytes);
  io("/cache/size", status.cache_size);
  io("/cache/metadata", status.metadata);
  io("/cache/data", status.data);
  io.derived("/cache/hits", status.metadata.hits + status.data.hits);
  io.derived("/cache/misses", status.metadata.misses + status.data.misses);
}

static void fields(auto& io, ServerStatus::Client& client) {
  io("/id", client.id);
  io("/address", client.address);
}

static void fields(auto& io, ServerReport& server) {
  ServerStatus& status = server.status;
  io("/export", server.origin);
  io("/clients", status.clients);
  io("/origin_wait_ms", status.origin_wait);
  io("/waits", status.waits);
  io("/locks", status.locks);
  io("/held_files", status.held_files);
  io("/recalls", status.recalls);
  io("/in_grace", status.in_grace);
  io("/link/calls", status.link_calls);
  io("/link/bytes_sent", status.bytes_sent);
  io("/link/bytes_received", status.bytes_received);
}

static std::vector<int64_t> latency_bounds_us() {
  std::vector<int64_t> bounds;
  for (const Duration bound : kLatencyBounds) bounds.push_back(bound / 1us);
  return bounds;
}

static void fields(auto& io, StatusReport& report) {
  fields(io, report.presence);
  io("/uptime_ms", report.uptime);
  io("/session", report.session);
  io("/profile", report.profile);
  io("/consistency", report.consistency);
  io("/identity", report.identity);
  io("/read_only", report.read_only);
  io("/operations", report.operations);
  io.derived("/latency_bounds_us", latency_bounds_us());
  io.derived("/role", report.role());
  std::visit([&io](auto& proxy) { fields(io, proxy); }, report.proxy);
}

static Value value_of(auto& thing) {
  Value value;
  Writer writer(value);
  fields(writer, thing);
  return value;
}

// Paths need not be UTF-8.
static std::string text_of(const Value& value) {
  return plain_json(value.dump(2, ' ', false, Value::error_handler_t::replace)) + "\n";
}

}  // namespace json

std::string status_json(StatusReport report) { return json::text_of(json::value_of(report)); }

Result<StatusReport> parse_status(const std::string& text) {
  try {
    const json::Value value = json::Value::parse(text);
    StatusReport report;
    if (value.at("role") == "server") report.proxy = ServerReport();
    json::Reader reader(value);
    json::fields(reader, report);
    return report;
  } catch (const json::Value::exception&) {
    return Error{EPROTO, "the running proxy is of another version; restart it"};
  }
}

Result<StatusReport> ask_for_status(const std::string& folder) {
  const Result<std::string> answer = ask_proxy(folder, kStatusRequest);
  return answer ? parse_status(*answer) : answer.error();
}

std::string server_ready_json(Presence presence) { return json::text_of(json::value_of(presence)); }

std::string client_ready_json(Presence presence, const NfsMount& mount) {
  json::Value value = json::value_of(presence);
  value["export"] = "/" + mount.session;
  value["mount_options"] = mount.options();
  return json::text_of(value);
}

std::string conflicts_json(const std::vector<Conflict>& conflicts) {
  json::Value list = json::Value::array();
  for (const Conflict& conflict : conflicts) {
    list.push_back({{"name", conflict.name},
                    {"copy", conflict.copy},
                    {"size", conflict.size ? json::Value(*conflict.size) : json::Value()},
                    {"path", conflict.path},
                    {"reason", conflict.reason},
                    {"missing", conflict.missing}});
  }
  return json::text_of(list);
}

}  // namespace tailorfs
