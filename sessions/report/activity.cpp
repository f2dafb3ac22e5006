#include "sessions/report/activity.h"

#include <fmt/format.h>

#include <cerrno>
#include <nlohmann/json.hpp>

#include "rpc/fs/operation_counts.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"

namespace tailorfs {
namespace {

class Activity {
 public:
  Activity(const std::string& before, const std::string& now) : now_(nlohmann::json::parse(now)) {
    if (!before.empty()) before_ = nlohmann::json::parse(before);
    if (before_.is_null() || before_.at("pid") != now_.at("pid")) before_ = nlohmann::json::object();
    seconds_ = std::max(growth("/uptime_ms"), 1.0) / 1000;
  }

  std::string describe() const {
    const bool is_server = text("/role") == "server";
    return fmt::format("{}, {}, {} in process {}, over the last {}\n", text("/session"), text("/consistency"),
                       text("/role"), value("/pid"), in_words(seconds_)) +
           (is_server ? server_lines() : client_lines()) +
           line("link",
                fmt::format("{} up, {} down, {:.1f} calls/s, {:.1f} recalls/s", flow("/link/bytes_sent"),
                            flow("/link/bytes_received"), link_calls() / seconds_, growth("/recalls") / seconds_)) +
           table(is_server ? "ORIGIN CALL" : "OPERATION");
  }

 private:
  using Pointer = nlohmann::json::json_pointer;

  static std::string line(std::string_view label, std::string_view words) {
    return fmt::format("{:<10}{}\n", label, words);
  }
  static std::string in_words(double seconds) {
    return format_duration(std::chrono::duration_cast<Duration>(seconds * 1s));
  }

  std::string text(const std::string& field) const { return one_line(now_.at(Pointer(field)).get<std::string>()); }
  bool flag(const std::string& field) const { return now_.at(Pointer(field)).get<bool>(); }
  double value(const std::string& field) const { return now_.value(Pointer(field), 0.0); }
  double growth(const std::string& field) const { return value(field) - before_.value(Pointer(field), 0.0); }
  std::string size(const std::string& field) const { return format_size(static_cast<uint64_t>(value(field))); }
  std::string count(const std::string& field, std::string_view noun) const {
    return counted(static_cast<uint64_t>(value(field)), noun);
  }
  std::string flow(const std::string& field) const {
    return format_size(static_cast<uint64_t>(growth(field) / seconds_)) + "/s";
  }

  double link_calls() const {
    double calls = 0;
    for (const auto& entry : now_.at("link").at("calls").items()) calls += growth("/link/calls/" + entry.key());
    return calls;
  }

  std::string hit_rate(const std::string& kind) const {
    const double hits = growth("/cache/" + kind + "/hits");
    const double all = hits + growth("/cache/" + kind + "/misses");
    return all == 0 ? "-" : fmt::format("{:.0f}%", 100 * hits / all);
  }

  std::string server_lines() const {
    return line("clients", fmt::format("{} connected, holding {}{}", now_.at("clients").size(),
                                       count("/held_files", "file"), flag("/in_grace") ? "; in grace" : ""));
  }

  std::string client_lines() const {
    std::string state = flag("/link/connected") ? "connected" : "away: " + text("/link/trouble");
    if (flag("/serving_offline")) state += "; serving what is cached";
    return line("server", text("/link/server") + ", " + state) +
           line("programs", fmt::format("{} read, {} written", flow("/bytes_read"), flow("/bytes_written"))) +
           line("sources", fmt::format("{} cache, {} server, {} peers", flow("/bytes_from_cache"),
                                       flow("/bytes_from_server"), flow("/bytes_from_peers"))) +
           line("cache", fmt::format("{} of {}; hits: metadata {}, data {}", size("/cache/bytes"), size("/cache/size"),
                                     hit_rate("metadata"), hit_rate("data"))) +
           line("dirty", fmt::format("{} in {}, the oldest {}; {}", size("/dirty_bytes"), count("/dirty_files", "file"),
                                     in_words(value("/dirty_age_ms") / 1000), count("/conflicts", "conflict")));
  }

  // The bound within which 99 in 100 of the calls were answered.
  std::string slow_end(const std::string& operation, double calls) const {
    double so_far = 0;
    for (size_t i = 0; i < kLatencyBounds.size(); ++i) {
      so_far += growth(fmt::format("{}/latencies/{}", operation, i));
      if (so_far >= 0.99 * calls) return format_duration(kLatencyBounds.at(i));
    }
    return "longer";
  }

  std::string table(std::string_view heading) const {
    constexpr std::string_view kRow = "{:<12} {:>9} {:>10} {:>10} {:>12} {:>8}\n";
    std::string rows = "\n" + fmt::format(kRow, heading, "CALLS/S", "MEAN", "99% WITHIN", "TOTAL", "ERRORS");
    for (const auto& entry : now_.at("operations").items()) {
      const std::string operation = "/operations/" + entry.key();
      const double calls = growth(operation + "/calls");
      rows += fmt::format(kRow, entry.key(), fmt::format("{:.1f}", calls / seconds_),
                          calls == 0 ? "-" : in_words(growth(operation + "/seconds") / calls),
                          calls == 0 ? "-" : slow_end(operation, calls), value(operation + "/calls"),
                          value(operation + "/errors"));
    }
    return rows;
  }

  nlohmann::json now_;
  nlohmann::json before_;
  double seconds_ = 0;
};

}  // namespace

Result<std::string> describe_activity(const std::string& before, const std::string& now) {
  try {
    return Activity(before, now).describe();
  } catch (const nlohmann::json::exception&) {
    return Error{EPROTO, "the running proxy is of another version; restart it"};
  }
}

}  // namespace tailorfs
