#include "sessions/report/status_text.h"

#include <fmt/format.h>

#include "sessions/os/text.h"
#include "sessions/os/units.h"
#include "sessions/report/lock_text.h"
#include "sessions/report/wait_text.h"

namespace tailorfs {
namespace {

std::string describe_traffic(const std::map<std::string, uint64_t>& calls, uint64_t sent, uint64_t received) {
  uint64_t total = 0;
  std::string list;
  for (const auto& [procedure, count] : calls) {
    if (count == 0) continue;
    total += count;
    list += fmt::format("{} {} {}", list.empty() ? ":" : ",", procedure, count);
  }
  return row("traffic", fmt::format("{} sent, {} received", format_size(sent), format_size(received))) +
         row("calls", fmt::format("{}{}", total, list));
}

std::string describe_link(const ClientReport& client) {
  const LinkStatus& link = client.status.link;
  const std::string server = client.server.to_string();
  if (!link.connected)
    return fmt::format("waiting for {}{}", server, link.trouble.empty() ? "" : " (" + link.trouble + ")");
  if (!link.round_trip) return "connected to " + server;
  return fmt::format("connected to {}, round trip {}", server, format_duration(*link.round_trip));
}

std::string describe_hits(const HitCount& count) {
  const uint64_t all = count.hits + count.misses;
  if (all == 0) return "not used yet";
  return fmt::format("{} of {} operations ({}%) did not wait for the server", count.hits, all, count.hits * 100 / all);
}

std::string describe_writes(const ClientStatus& status) {
  const bool is_untroubled = status.conflicts == 0 && status.flush_trouble.empty();
  if (status.dirty_bytes == 0) return is_untroubled ? "all committed at the origin" : "none waiting";
  std::string text = format_size(status.dirty_bytes) + " not yet committed at the origin";
  if (status.dirty_names > 0)
    text += fmt::format(", with {} of names or attributes", counted(status.dirty_names, "change"));
  if (status.dirty_files == 0) return text;
  return fmt::format("{}, in {}; the oldest has waited {}", text, counted(status.dirty_files, "file"),
                     format_duration(status.dirty_age));
}

std::string describe_troubles(const ClientStatus& status) {
  const std::string lost = fmt::format("changes to {} did not reach the origin; see `tailorfs conflicts`",
                                       counted(status.conflicts, "file"));
  return (status.flush_trouble.empty() ? "" : row("trouble", status.flush_trouble)) +
         row("conflicts", status.conflicts == 0 ? "none" : lost);
}

std::string describe_session(const StatusReport& report) {
  std::string text = report.session + ", " + report.consistency;
  if (report.client() != nullptr && report.client()->write_back != "none") text += ", with write-back";
  if (report.read_only) text += ", read-only";
  if (report.identity != "pass") text += ", identity " + report.identity;
  if (!report.profile.empty()) text += ", profile " + report.profile;
  return text;
}

std::string describe_metrics(const Presence& presence) {
  if (presence.metrics_trouble) return row("metrics", *presence.metrics_trouble);
  return presence.metrics ? row("metrics", fmt::format("http://{}/metrics", presence.metrics->to_string())) : "";
}

std::string describe_sources(const ClientStatus& status) {
  std::string text = fmt::format("{} from the cache, {} from the server", format_size(status.bytes_from_cache),
                                 format_size(status.bytes_from_server));
  if (status.peers) text += fmt::format(", {} from peers", format_size(status.bytes_from_peers));
  if (status.bytes_unchanged > 0) text += fmt::format(", {} from older copies", format_size(status.bytes_unchanged));
  return text;
}

std::string describe_peers(const PeerStatus& peers) {
  std::string text = fmt::format("{} served at {}", format_size(peers.bytes_served), peers.listen.to_string());
  if (peers.rejected_blocks > 0) text += fmt::format("; {} rejected", counted(peers.rejected_blocks, "wrong block"));
  for (const Address& peer : peers.avoided) text += "; avoiding " + peer.to_string();
  return text;
}

std::string describe_proxy(const ClientReport& client, const Presence& presence) {
  const ClientStatus& status = client.status;
  std::string text = presence.listen ? row("NFS port", presence.listen->to_string()) : "";
  text += row("link", describe_link(client));
  if (status.is_offline) text += row("offline", "serving what is cached, which may be out of date");
  text += describe_traffic(status.link.calls, status.link.bytes_sent, status.link.bytes_received);
  text += row("cache", fmt::format("{} of {}, in {}", format_size(status.cache_bytes), format_size(status.cache_size),
                                   client.cache_dir));
  text += row("metadata", describe_hits(status.waits ? status.waits->metadata : status.metadata));
  text += row("data", describe_hits(status.waits ? status.waits->data : status.data));
  if (status.waits) text += describe_wait_totals(status.waits->waits) + describe_waiting_calls(status.waits->waits);
  if (client.advice) text += row("advice", *client.advice);
  text += row("programs",
              fmt::format("{} read, {} written", format_size(status.bytes_read), format_size(status.bytes_written)));
  text += row("sources", describe_sources(status));
  if (status.peers) text += row("peers", describe_peers(*status.peers));
  text += row("prefetch", format_size(status.prefetched_bytes) + " fetched in bulk");
  text += row("recalls", fmt::format("{} received", status.recalls));
  if (status.local_locks) text += row("locks", describe_local_locks(*status.local_locks));
  if (status.locks && (!status.local_locks || status.locks->held > 0)) text += describe_locks(*status.locks);
  text += row("writes", describe_writes(status));
  return text + describe_troubles(status);
}

std::string describe_proxy(const ServerReport& server, const Presence& presence) {
  const ServerStatus& status = server.status;
  std::string text = row("export", server.origin);
  if (status.origin_wait >= 1s)
    text += row("trouble", "the origin has left a call unanswered for " + format_duration(status.origin_wait));
  if (presence.listen) text += row("listen", presence.listen->to_string());
  text += describe_traffic(status.link_calls, status.bytes_sent, status.bytes_received);
  if (status.waits) text += describe_wait_totals(*status.waits) + describe_waiting_calls(*status.waits);
  text += row("held", counted(status.held_files, "file") + " that clients use without asking");
  text += row("recalls", fmt::format("{} sent", status.recalls));
  if (status.locks) text += describe_locks(*status.locks) + describe_rights(*status.locks);
  if (status.in_grace)
    text += row("grace", "calls wait until the clients of the last run are back, or their lease is over");
  text += row("clients", fmt::format("{} connected", status.clients.size()));
  for (const ServerStatus::Client& client : status.clients)
    text += row("", fmt::format("{:016x} at {}", static_cast<uint64_t>(client.id), client.address.to_string()));
  return text;
}

}  // namespace

std::string describe_status(const StatusReport& report) {
  return row("session", describe_session(report)) +
         row(report.role(), fmt::format("process {}, up for {}", report.presence.pid, format_duration(report.uptime))) +
         describe_metrics(report.presence) +
         std::visit([&report](const auto& proxy) { return describe_proxy(proxy, report.presence); }, report.proxy);
}

std::string describe_backlog(const ClientReport& client) {
  return fmt::format("{} left to send; {}", format_size(client.status.dirty_bytes), one_line(describe_link(client)));
}

std::string row(std::string_view label, std::string_view text) {
  return fmt::format("{:<10}{}\n", label, one_line(text));
}

}  // namespace tailorfs
