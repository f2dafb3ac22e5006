#include "sessions/report/activity.h"

#include <fmt/format.h>

#include "sessions/os/text.h"
#include "sessions/os/units.h"
#include "sessions/report/status_text.h"
#include "sessions/report/wait_text.h"

namespace tailorfs {
namespace {

// The time between two reports, which turns the growth of a counter into a rate.
struct Interval {
  double rate(uint64_t before, uint64_t now) const { return static_cast<double>(now - before) / to_seconds(length); }
  std::string flow(uint64_t before, uint64_t now) const {
    return format_size(static_cast<uint64_t>(rate(before, now))) + "/s";
  }

  Duration length;
};

// The counters that both proxies have for the link.
struct LinkCounts {
  LinkCounts(const std::map<std::string, uint64_t>& by_procedure, uint64_t bytes_sent, uint64_t bytes_received,
             uint64_t files_recalled)
      : sent(bytes_sent), received(bytes_received), recalls(files_recalled) {
    for (const auto& [procedure, count] : by_procedure) calls += count;
  }
  explicit LinkCounts(const ClientStatus& status)
      : LinkCounts(status.link.calls, status.link.bytes_sent, status.link.bytes_received, status.recalls) {}
  explicit LinkCounts(const ServerStatus& status)
      : LinkCounts(status.link_calls, status.bytes_sent, status.bytes_received, status.recalls) {}

  uint64_t calls = 0;
  uint64_t sent;
  uint64_t received;
  uint64_t recalls;
};

std::string link_row(Interval interval, const LinkCounts& before, const LinkCounts& now) {
  return row("link", fmt::format("{} up, {} down, {:.1f} calls/s, {:.1f} recalls/s",
                                 interval.flow(before.sent, now.sent), interval.flow(before.received, now.received),
                                 interval.rate(before.calls, now.calls), interval.rate(before.recalls, now.recalls)));
}

std::string wait_rows(Interval interval, const Waits& before, const Waits& now) {
  constexpr size_t kMostOnScreen = 10;
  return describe_wait_shares(before, now, interval.length) + describe_waiting_calls(now, kMostOnScreen);
}

std::string hit_rate(const HitCount& before, const HitCount& now) {
  const auto hits = static_cast<double>(now.hits - before.hits);
  const double all = hits + static_cast<double>(now.misses - before.misses);
  return all == 0 ? "-" : fmt::format("{:.0f}%", 100 * hits / all);
}

std::string proxy_rows(Interval interval, const ServerStatus& before, const ServerReport& server) {
  const ServerStatus& now = server.status;
  return row("clients", fmt::format("{} connected, holding {}{}", now.clients.size(), counted(now.held_files, "file"),
                                    now.in_grace ? "; in grace" : "")) +
         link_row(interval, LinkCounts(before), LinkCounts(now)) +
         (now.waits ? wait_rows(interval, before.waits.value_or(Waits()), *now.waits) : "");
}

std::string proxy_rows(Interval interval, const ClientStatus& before, const ClientReport& client) {
  const ClientStatus& now = client.status;
  const auto flow = [&](uint64_t ClientStatus::* bytes) { return interval.flow(before.*bytes, now.*bytes); };
  std::string state = now.link.connected ? "connected" : "away: " + now.link.trouble;
  if (now.is_offline) state += "; serving what is cached";
  return row("server", client.server.to_string() + ", " + state) +
         row("programs",
             fmt::format("{} read, {} written", flow(&ClientStatus::bytes_read), flow(&ClientStatus::bytes_written))) +
         row("sources", fmt::format("{} cache, {} server, {} peers", flow(&ClientStatus::bytes_from_cache),
                                    flow(&ClientStatus::bytes_from_server), flow(&ClientStatus::bytes_from_peers))) +
         row("cache", fmt::format("{} of {}; hits: metadata {}, data {}", format_size(now.cache_bytes),
                                  format_size(now.cache_size), hit_rate(before.metadata, now.metadata),
                                  hit_rate(before.data, now.data))) +
         row("dirty",
             fmt::format("{} in {}, the oldest {}; {}", format_size(now.dirty_bytes), counted(now.dirty_files, "file"),
                         format_duration(now.dirty_age), counted(now.conflicts, "conflict"))) +
         link_row(interval, LinkCounts(before), LinkCounts(now)) +
         (now.waits ? wait_rows(interval, before.waits.value_or(ClientWaits()).waits, now.waits->waits) : "");
}

// The bound within which 99 in 100 of the calls were answered.
std::string slow_end(const OperationCount& before, const OperationCount& now) {
  uint64_t so_far = 0;
  for (size_t i = 0; i < kLatencyBounds.size(); ++i) {
    so_far += now.latencies.at(i) - before.latencies.at(i);
    if (100 * so_far >= 99 * (now.calls - before.calls)) return format_duration(kLatencyBounds.at(i));
  }
  return "longer";
}

std::string operations_table(Interval interval, const StatusReport& before, const StatusReport& now) {
  constexpr std::string_view kRow = "{:<12} {:>9} {:>10} {:>10} {:>12} {:>8}\n";
  std::string table = fmt::format(kRow, now.server() != nullptr ? "ORIGIN CALL" : "OPERATION", "CALLS/S", "MEAN",
                                  "99% WITHIN", "TOTAL", "ERRORS");
  for (const auto& [name, count] : now.operations) {
    const OperationCount earlier = before.operations.contains(name) ? before.operations.at(name) : OperationCount();
    const auto calls = static_cast<int64_t>(count.calls - earlier.calls);
    table += fmt::format(kRow, name, fmt::format("{:.1f}", interval.rate(earlier.calls, count.calls)),
                         calls == 0 ? "-" : format_duration((count.time - earlier.time) / calls),
                         calls == 0 ? "-" : slow_end(earlier, count), count.calls, count.errors);
  }
  return table;
}

// `before` is of the same process, or is that process at its start.
template <class Proxy>
std::string describe_interval(const StatusReport& before, const StatusReport& now, const Proxy& proxy) {
  const Interval interval{std::max<Duration>(now.uptime - before.uptime, 1ms)};
  return fmt::format("{}, {}, {} in process {}, over the last {}\n", one_line(now.session), one_line(now.consistency),
                     now.role(), now.presence.pid, format_duration(interval.length)) +
         proxy_rows(interval, std::get<Proxy>(before.proxy).status, proxy) + "\n" +
         operations_table(interval, before, now);
}

}  // namespace

std::string describe_activity(const StatusReport& before, const StatusReport& now) {
  // In a container, the next process may get the same number.
  const bool is_same_process =
      before.presence.pid == now.presence.pid && before.role() == now.role() && before.uptime <= now.uptime;
  const auto describe = [&]<class Proxy>(const Proxy& proxy) {
    return describe_interval(is_same_process ? before : StatusReport{.proxy = Proxy()}, now, proxy);
  };
  return std::visit(describe, now.proxy);
}

}  // namespace tailorfs
