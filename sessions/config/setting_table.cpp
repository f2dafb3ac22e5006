#include "sessions/config/setting_table.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <cerrno>

#include "proxy-server/origin/nfs_origin.h"
#include "sessions/config/profiles.h"
#include "sessions/os/paths.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"

namespace tailorfs {
namespace {

constexpr std::array kModels{Model::close_to_open, Model::polling, Model::delegation, Model::whole_file};
constexpr std::array kWriteBacks{WriteBack::none, WriteBack::data, WriteBack::until_sync, WriteBack::all};
constexpr std::array kVias{Via::automatic, Via::nfs, Via::fuse};
constexpr std::array kPrefetches{Prefetch::none, Prefetch::automatic, Prefetch::tree};
constexpr std::array kOfflines{Offline::wait, Offline::read};
constexpr std::array kLockScopes{LockScope::session, LockScope::local};
constexpr uint32_t kLargestBuffer = 1 << 24;
constexpr size_t kLongestSettingName = 256;  // The search for the nearest spelling is slow.

std::string_view prefetch_name(Prefetch mode) {
  if (mode == Prefetch::automatic) return "auto";
  return mode == Prefetch::none ? "none" : "tree";
}

std::string_view via_name(Via via) {
  if (via == Via::automatic) return "auto";
  return via == Via::nfs ? "nfs" : "fuse";
}

std::string_view offline_name(Offline mode) { return mode == Offline::wait ? "wait" : "read"; }

std::string_view scope_name(LockScope scope) { return scope == LockScope::session ? "session" : "local"; }

Error wrong(const SettingValue& value, std::string_view why) {
  return {EINVAL, fmt::format("'{}' {}", value.text, why)};
}

bool is_near(size_t distance, std::string_view word) { return distance <= 1 + word.size() / 4; }

Result<std::string> session_name(const SettingValue& value) {
  const std::string& name = value.text;
  if (name.size() > kLongestSessionName || name.starts_with('.') || !std::ranges::all_of(name, fits_session_name)) {
    return wrong(value, fmt::format("is no session name; use up to {} of A-Z, a-z, 0-9, '-', '_' and '.', with no "
                                    "'.' first",
                                    kLongestSessionName));
  }
  return name;
}

Result<std::string> path(const SettingValue& value) {
  if (value.text.starts_with("~/")) return absolute_path(value.text.substr(2), home_folder());
  return absolute_path(value.text, value.folder);
}

Result<std::string> origin(const SettingValue& value) {
  const std::string& text = value.text;
  const size_t colon = text.find(":/");
  if (colon == std::string::npos || text.find('/') < colon) return path(value);
  if (text.compare(colon, 3, "://") != 0) {
    const std::string url = "nfs://" + text.substr(0, colon) + text.substr(colon + 1);
    return wrong(value, fmt::format("is neither a directory nor a URL; did you mean '{}'?", url));
  }
  const std::string url = lower_case(text.substr(0, colon)) + text.substr(colon);
  if (const auto parsed = NfsUrl::parse(url); !parsed) return parsed.error();
  return url;
}

Result<Address> listen_address(const SettingValue& value) { return Address::parse(value.text); }

Result<Address> remote_address(const SettingValue& value) {
  Result<Address> address = Address::parse(value.text);
  if (address && address->port == 0) return wrong(value, "has port 0; give the port that the server listens on");
  return address;
}

Result<Address> peer_address(const SettingValue& value) {
  constexpr size_t kLongestHost = 253;
  Result<Address> address = Address::parse(value.text);
  if (address && address->host.size() > kLongestHost) return wrong(value, "is longer than any host name");
  return address;
}

// Any of its settings turns the section on.
PeerOptions& peers_of(Settings& settings) { return settings.peers ? *settings.peers : settings.peers.emplace(); }

// Ignores case, and takes a space or an underscore for a hyphen.
template <class T>
Result<T> choice(const SettingValue& value, const auto& choices, std::string_view (*name_of)(T)) {
  std::string word = lower_case(value.text);
  std::ranges::replace_if(word, [](char letter) { return letter == '_' || letter == ' '; }, '-');
  const auto distance = [&](T each) { return edit_distance(word, name_of(each)); };
  const T nearest = std::ranges::min(choices, {}, distance);
  if (distance(nearest) == 0) return nearest;
  if (is_near(distance(nearest), name_of(nearest)) || name_of(nearest).starts_with(word)) {
    return wrong(value, fmt::format("is unknown; did you mean '{}'?", name_of(nearest)));
  }
  std::vector<std::string_view> names(choices.size());
  std::ranges::transform(choices, names.begin(), name_of);
  return wrong(value, "is unknown; use " + list_choices(names));
}

Result<std::string> profile(const SettingValue& value) {
  const Result<Profile> found = choice(value, shipped_profiles(), +[](Profile each) { return each.name; });
  if (!found) return found.error();
  return std::string(found->name);
}

Result<bool> truth(const SettingValue& value) {
  const std::string word = lower_case(value.text);
  if (word == "true" || word == "yes" || word == "on" || word == "1") return true;
  if (word == "false" || word == "no" || word == "off" || word == "0") return false;
  return wrong(value, "is neither true nor false");
}

Result<Identity> identity(const SettingValue& value) {
  const std::string_view text = value.text;
  const size_t colon = text.find(':');
  const auto uid = parse_number<uint32_t>(trim(text.substr(0, colon)));
  if (colon == std::string_view::npos && !uid) {
    constexpr std::array kRules{Identity::Rule::pass, Identity::Rule::squash_root};
    const auto name_of = [](Identity::Rule rule) -> std::string_view {
      return rule == Identity::Rule::pass ? "pass" : "squash-root";
    };
    const Result<Identity::Rule> rule = choice(value, kRules, +name_of);
    if (rule) return Identity{*rule};
    if (rule.error().message.ends_with('?')) return rule.error();
    return wrong(value, "is unknown; use pass, squash-root or UID:GID");
  }
  const auto gid =
      colon == std::string_view::npos ? std::nullopt : parse_number<uint32_t>(trim(text.substr(colon + 1)));
  if (!uid || !gid || *uid == UINT32_MAX || *gid == UINT32_MAX)
    return wrong(value, "is not UID:GID; give both as numbers, as in 1000:1000");
  return Identity{Identity::Rule::fixed, *uid, *gid};
}

Result<Duration> period(const SettingValue& value) {
  Result<Duration> duration = parse_duration(value.text);
  if (duration && *duration < 1ms) return wrong(value, "is too short; the least is 1ms");
  return duration;
}

Result<Duration> period_or_never(const SettingValue& value) {
  if (lower_case(value.text) == "never") return kNever;
  Result<Duration> duration = period(value);
  if (duration || edit_distance(lower_case(value.text), "never") > 2) return duration;
  return wrong(value, "is no duration; did you mean 'never'?");
}

Result<uint32_t> count(const SettingValue& value, uint32_t most) {
  const auto number = parse_number<uint32_t>(value.text);
  if (!number || *number == 0 || *number > most)
    return wrong(value, fmt::format("is no whole number from 1 to {}", most));
  return *number;
}

Result<Duration> retry_gap(const SettingValue& value) {
  Result<Duration> gap = period(value);
  if (gap && *gap > 1h) return wrong(value, "is too long; the most is 1h");
  return gap;
}

Result<std::optional<uint32_t>> retry_limit(const SettingValue& value) {
  if (lower_case(value.text) == "never") return std::optional<uint32_t>();
  const Result<uint32_t> limit = count(value, 1'000'000);
  if (!limit) return Error{EINVAL, limit.error().message + ", nor 'never'"};
  return std::optional(*limit);
}

Result<void> switch_peers(Settings& settings, const SettingValue& value) {
  const Result<bool> is_on = truth(value);
  if (!is_on) return wrong(value, "is neither on nor off; an address goes in peers.listen");
  settings.peers = *is_on ? std::optional(peers_of(settings)) : std::nullopt;
  return {};
}

template <class T>
Result<void> store(T& into, Result<T> parsed) {
  if (!parsed) return parsed.error();
  into = std::move(*parsed);
  return {};
}

template <class T>
Result<void> store(std::vector<T>& into, Result<T> parsed) {
  if (!parsed) return parsed.error();
  into.push_back(std::move(*parsed));
  return {};
}

constexpr auto kSettings = std::to_array<Setting>({
    {"session", [](auto& s, auto& v) { return store(s.session, session_name(v)); }},
    {"key_file", [](auto& s, auto& v) { return store(s.key_file, path(v)); }},
    {"profile", [](auto& s, auto& v) { return store(s.profile, profile(v)); }},
    {"consistency", [](auto& s, auto& v) { return store(s.terms.model, choice(v, kModels, model_name)); }},
    {"server.listen", [](auto& s, auto& v) { return store(s.server.listen, listen_address(v)); }},
    {"server.export", [](auto& s, auto& v) { return store(s.server.origin, origin(v)); }},
    {"server.state_dir", [](auto& s, auto& v) { return store(s.server.state_dir, path(v)); }},
    {"server.read_only", [](auto& s, auto& v) { return store(s.terms.read_only, truth(v)); }},
    {"server.identity", [](auto& s, auto& v) { return store(s.terms.identity, identity(v)); }},
    {"server.rescan", [](auto& s, auto& v) { return store(s.server.rescan, period_or_never(v)); }},
    {"client.server", [](auto& s, auto& v) { return store(s.client.server, remote_address(v)); }},
    {"client.listen", [](auto& s, auto& v) { return store(s.client.listen, listen_address(v)); }},
    {"client.allow", [](auto& s, auto& v) { return store(s.client.allow, IpRange::parse(v.text)); }, /*is_list=*/true},
    {"client.cache_dir", [](auto& s, auto& v) { return store(s.client.cache_dir, path(v)); }},
    {"client.cache_size", [](auto& s, auto& v) { return store(s.client.cache_size, parse_size(v.text)); }},
    {"client.via", [](auto& s, auto& v) { return store(s.client.via.emplace(), choice(v, kVias, via_name)); }},
    {"client.read_only", [](auto& s, auto& v) { return store(s.client.read_only, truth(v)); }},
    {"client.write_back",
     [](auto& s, auto& v) { return store(s.client.write_back, choice(v, kWriteBacks, write_back_name)); }},
    {"client.flush_after", [](auto& s, auto& v) { return store(s.client.flush_after, period(v)); }},
    {"client.prefetch",
     [](auto& s, auto& v) { return store(s.client.prefetch, choice(v, kPrefetches, prefetch_name)); }},
    {"client.retry_gap", [](auto& s, auto& v) { return store(s.client.retry_gap, retry_gap(v)); }},
    {"client.retry_limit", [](auto& s, auto& v) { return store(s.client.retry_limit, retry_limit(v)); }},
    {"client.offline", [](auto& s, auto& v) { return store(s.client.offline, choice(v, kOfflines, offline_name)); }},
    {"client.locks", [](auto& s, auto& v) { return store(s.client.locks, choice(v, kLockScopes, scope_name)); }},
    {"client.access_log", [](auto& s, auto& v) { return store(s.client.access_log, path(v)); }},
    {"polling.interval", [](auto& s, auto& v) { return store(s.terms.polling.interval, period(v)); }},
    {"polling.max_interval", [](auto& s, auto& v) { return store(s.terms.polling.max_interval, period(v)); }},
    {"polling.buffer", [](auto& s, auto& v) { return store(s.terms.polling.buffer, count(v, kLargestBuffer)); }},
    {"delegation.lease", [](auto& s, auto& v) { return store(s.terms.delegation.lease, period(v)); }},
    {"delegation.expiry", [](auto& s, auto& v) { return store(s.terms.delegation.expiry, period_or_never(v)); }},
    {"delegation.renew", [](auto& s, auto& v) { return store(s.terms.delegation.renew, period(v)); }},
    {"peers", switch_peers},
    {"peers.listen", [](auto& s, auto& v) { return store(peers_of(s).listen, listen_address(v)); }},
    {"peers.advertise", [](auto& s, auto& v) { return store(peers_of(s).advertise.emplace(), peer_address(v)); }},
    {"metrics.listen", [](auto& s, auto& v) { return store(s.metrics.emplace(), listen_address(v)); }},
});

// "client" and "cache_size", of "client.cache_size". A name at the top has no section.
std::string_view section_of(std::string_view name) {
  return name.substr(0, name.find('.') == std::string_view::npos ? 0 : name.find('.'));
}
std::string_view key_of(std::string_view name) { return name.substr(name.find('.') + 1); }

// Every setting and section.
std::vector<std::string_view> valid_names() {
  std::vector<std::string_view> names;
  for (const Setting& setting : kSettings) {
    const std::string_view section = section_of(setting.name);
    if (!section.empty() && std::ranges::count(names, section) == 0) names.push_back(section);
    names.push_back(setting.name);
  }
  return names;
}

std::string advice_on(std::string_view unknown, Role reader) {
  const std::string word = lower_case(unknown);
  const std::vector<std::string_view> names = valid_names();
  // The right key in the wrong section is nearly as close as a slip of one letter.
  const auto distance = [&word](std::string_view name) {
    return std::min(edit_distance(word, name), 1 + edit_distance(key_of(word), key_of(name)));
  };
  const auto is_far = [&](std::string_view name) { return !is_near(distance(name), key_of(name)); };
  const std::string_view nearest = std::ranges::min(names, {}, [&](std::string_view name) {
    return std::tuple(is_far(name), is_ignored_by(reader, name), distance(name), edit_distance(word, name));
  });
  const std::string_view section = is_section(section_of(word)) ? section_of(word) : "";
  if (is_ignored_by(reader, is_far(nearest) ? section : nearest)) {
    return reader == Role::client ? "it looks like one of the server's, which a client ignores"
                                  : "it looks like one of a client's, which the server ignores";
  }
  if (!is_far(nearest)) return fmt::format("did you mean '{}'?", nearest);

  std::vector<std::string_view> neighbours;
  for (const std::string_view name : names) {
    if (section_of(name) == section && !is_ignored_by(reader, name)) neighbours.push_back(key_of(name));
  }
  return fmt::format("{} takes {}", section.empty() ? "the top level" : section, list_choices(neighbours));
}

}  // namespace

Result<const Setting*> find_setting(std::string_view name, Role reader) {
  const auto* found = std::ranges::find(kSettings, name, &Setting::name);
  if (found != kSettings.end()) return found;
  if (name.size() > kLongestSettingName)
    return Error{EINVAL, fmt::format("unknown setting '{}...'; no name is that long", name.substr(0, 40))};
  if (is_section(name)) {
    const auto* example = std::ranges::find(kSettings, name, [](const Setting& each) { return section_of(each.name); });
    return Error{EINVAL,
                 fmt::format("'{}' is a section: it takes no value, but settings such as '{}'", name, example->name)};
  }
  return Error{EINVAL, fmt::format("unknown setting '{}'; {}", name, advice_on(name, reader))};
}

bool is_ignored_by(Role reader, std::string_view name) {
  const std::string_view top = name.substr(0, name.find('.'));
  if (reader == Role::server) return top == "client" || top == "peers";
  return reader == Role::client && (top == "server" || top == "consistency" || top == "polling" || top == "delegation");
}

bool is_section(std::string_view name) {
  return !name.empty() &&
         std::ranges::any_of(kSettings, [name](const Setting& each) { return section_of(each.name) == name; });
}

bool fits_session_name(char letter) {
  return std::isalnum(static_cast<unsigned char>(letter)) != 0 || letter == '-' || letter == '_' || letter == '.';
}

}  // namespace tailorfs
