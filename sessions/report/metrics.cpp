#include "sessions/report/metrics.h"

#include <fmt/format.h>

namespace tailorfs {
namespace {

// Values by the one label that tells them apart. A vector keeps the order in which they are given.
using Labelled = std::vector<std::pair<std::string, uint64_t>>;

// A name that ends in "_total" is a counter. No label holds a file's name, and the names of sessions and procedures
// need no escapes.
class Exposition {
 public:
  explicit Exposition(std::string session) : session_(std::move(session)) {}

  void add(std::string_view name, auto value, std::string_view help) {
    begin(name, help);
    sample(name, "", +value);  // Makes a number of a bool.
  }

  void add_each(std::string_view name, std::string_view label, const Labelled& values, std::string_view help) {
    begin(name, help);
    for (const auto& [which, value] : values) sample(name, fmt::format(R"({}="{}")", label, which), value);
  }

  void add_info(const StatusReport& report) {
    begin("info", "What this proxy is.");
    sample("info", fmt::format(R"(role="{}",consistency="{}")", report.role(), report.consistency), 1);
  }

  void add_operations(const std::string& stem, const StatusReport& report, std::string_view whose) {
    Labelled errors;
    for (const auto& [procedure, count] : report.operations) errors.emplace_back(procedure, count.errors);
    add_each(stem + "_errors_total", "procedure", errors,
             fmt::format("Calls {} that failed, but not for a missing name.", whose));

    const std::string name = stem + "_duration_seconds";
    begin(name, fmt::format("How long calls {} took.", whose), "histogram");
    for (const auto& [procedure, count] : report.operations) {
      const std::string label = fmt::format(R"(procedure="{}")", procedure);
      uint64_t so_far = 0;
      for (size_t i = 0; i <= kLatencyBounds.size(); ++i) {
        so_far += count.latencies.at(i);
        const std::string bound =
            i < kLatencyBounds.size() ? fmt::format("{}", to_seconds(kLatencyBounds.at(i))) : "+Inf";
        sample(name + "_bucket", fmt::format(R"({},le="{}")", label, bound), so_far);
      }
      sample(name + "_sum", label, to_seconds(count.time));
      sample(name + "_count", label, so_far);
    }
  }

  void add_waits(const Waits& waits) {
    Labelled calls;
    begin("wait_seconds_total", "The time in which at least one call waited, by cause.");
    for (const auto& [cause, total] : waits.causes) {
      sample("wait_seconds_total", fmt::format(R"(cause="{}")", cause), to_seconds(total.time));
      calls.emplace_back(cause, total.calls);
    }
    add_each("waits_total", "cause", calls, "Calls that waited, by cause.");
    add("waiting_calls", waits.waiting, "Calls that wait now.");
    add("longest_wait_seconds", waits.calls.empty() ? 0 : to_seconds(waits.calls.front().time),
        "How long the oldest of those has waited.");
  }

  void add_locks(const LockStatus& locks) {
    add("locks_held", locks.held, "File locks that programs hold.");
    add("locks_waiting", locks.waiting, "Requests for file locks that wait.");
    add("lock_rights", locks.cached, "Files whose locks one client decides by itself.");
  }

  std::string take() { return std::move(text_); }

 private:
  void begin(std::string_view name, std::string_view help, std::string_view type = "gauge") {
    text_ += fmt::format("# HELP tailorfs_{0} {1}\n# TYPE tailorfs_{0} {2}\n", name, help,
                         name.ends_with("_total") ? "counter" : type);
  }

  void sample(std::string_view name, std::string_view labels, auto value) {
    text_ +=
        fmt::format("tailorfs_{}{{session=\"{}\"{}{}}} {}\n", name, session_, labels.empty() ? "" : ",", labels, value);
  }

  std::string session_;
  std::string text_;
};

// Ages are given to the millisecond, as in the JSON.
double age_in_seconds(Duration age) { return to_seconds(age - age % 1ms); }

void add_link_bytes(Exposition& out, uint64_t sent, uint64_t received) {
  out.add_each("link_bytes_total", "direction", {{"sent", sent}, {"received", received}},
               "Traffic on the link, after compression.");
}

void add_recalls(Exposition& out, uint64_t recalls) { out.add("recalls_total", recalls, "Files that were recalled."); }

void add_link_calls(Exposition& out, const std::map<std::string, uint64_t>& calls) {
  out.add_each("link_calls_total", "procedure", Labelled(calls.begin(), calls.end()), "Calls on the link.");
}

void add_client(Exposition& out, const ClientStatus& status) {
  const LinkStatus& link = status.link;
  out.add("link_up", link.connected, "Whether the link to the server works.");
  if (link.round_trip)
    out.add("link_round_trip_seconds", to_seconds(*link.round_trip), "The round-trip time when the link was made.");
  out.add("link_connections_total", link.connections, "Connections made to the server.");
  add_link_bytes(out, link.bytes_sent, link.bytes_received);
  out.add("serving_offline", status.is_offline, "Whether cached files are served while the server is away.");
  out.add_each("cache_hits_total", "kind", {{"metadata", status.metadata.hits}, {"data", status.data.hits}},
               "Reads and lookups that did not wait for the server.");
  out.add_each("cache_misses_total", "kind", {{"metadata", status.metadata.misses}, {"data", status.data.misses}},
               "Reads and lookups that waited for the server.");
  if (status.waits) out.add_waits(status.waits->waits);
  if (status.locks) out.add_locks(*status.locks);
  out.add("cache_bytes", status.cache_bytes, "What the cache takes.");
  out.add("cache_limit_bytes", status.cache_size, "The most that the cache takes.");
  out.add("read_bytes_total", status.bytes_read, "File contents given to programs.");
  out.add("written_bytes_total", status.bytes_written, "File contents taken from programs.");
  const Labelled sources{{"cache", status.bytes_from_cache},
                         {"server", status.bytes_from_server},
                         {"peers", status.bytes_from_peers},
                         {"older_copies", status.bytes_unchanged}};
  out.add_each("source_bytes_total", "source", sources, "File contents, by where they came from.");
  if (const std::optional<PeerStatus>& peers = status.peers) {
    out.add("peer_served_bytes_total", peers->bytes_served, "File contents given to peers.");
    out.add("peer_rejected_blocks_total", peers->rejected_blocks, "Blocks from peers that were not the server's.");
    out.add("peers_avoided", peers->avoided.size(), "Peers that have lately failed, or been slower than the server.");
  }
  out.add("prefetched_bytes_total", status.prefetched_bytes, "File contents fetched in bulk.");
  out.add("dirty_bytes", status.dirty_bytes, "Taken from programs, and not yet committed at the origin.");
  out.add("dirty_files", status.dirty_files, "Files with delayed changes.");
  out.add("dirty_names", status.dirty_names, "Delayed creates, removes, renames, links and changes of attributes.");
  out.add("dirty_age_seconds", age_in_seconds(status.dirty_age), "The age of the oldest delayed change.");
  out.add("conflicts", status.conflicts, "Conflicts that are yet to be settled.");
  add_recalls(out, status.recalls);
  add_link_calls(out, link.calls);
}

void add_server(Exposition& out, const ServerStatus& status) {
  add_link_bytes(out, status.bytes_sent, status.bytes_received);
  add_recalls(out, status.recalls);
  out.add("clients", status.clients.size(), "Connected clients.");
  out.add("origin_wait_seconds", age_in_seconds(status.origin_wait),
          "The age of the oldest call that the origin has not answered.");
  if (status.waits) out.add_waits(*status.waits);
  if (status.locks) out.add_locks(*status.locks);
  out.add("held_files", status.held_files, "Files that clients use without asking.");
  out.add("in_grace", status.in_grace, "Whether calls wait for the clients of the server's last run.");
  add_link_calls(out, status.link_calls);
}

}  // namespace

std::string metrics_of(const StatusReport& report) {
  Exposition out(report.session);
  out.add_info(report);
  if (const ClientReport* client = report.client()) {
    add_client(out, client->status);
    out.add_operations("operation", report, "of programs");
  } else {
    add_server(out, report.server()->status);
    out.add_operations("origin_call", report, "on the origin");
  }
  return out.take();
}

}  // namespace tailorfs
