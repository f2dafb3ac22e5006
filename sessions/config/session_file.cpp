#include "sessions/config/session_file.h"

#include <fmt/format.h>
#include <unistd.h>

#include <filesystem>

#include "common/base/log.h"
#include "sessions/config/assignments.h"
#include "sessions/config/key_file.h"
#include "sessions/config/profiles.h"
#include "sessions/os/mount_table.h"
#include "sessions/os/paths.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"

namespace tailorfs {
namespace {

constexpr size_t kLargestSessionFile = 256 * KiB;
constexpr uint64_t kLeastCacheForWriteBack = 4 * MiB;
constexpr int kMostJobsOfSession = 256;

Result<Assignments> read_assignments(const SessionSource& source, Role role) {
  const Result<std::string> text = read_file(source.path, kLargestSessionFile);
  if (!text) {
    const bool absent = text.error().code == ENOENT;
    return Error{kWrongCall, text.error().message + (absent ? "; `tailorfs init` writes a session file" : "")};
  }
  Result<Assignments> assignments = parse_session_text(*text, source.path, role);
  if (!assignments) return assignments;
  for (const std::string& argument : source.overrides) {
    const Result<Assignment> assignment = parse_override(argument, role);
    if (!assignment) return assignment.error();
    (*assignments)[assignment->setting->name] = *assignment;
  }
  return assignments;
}

// Not of the file's own settings, since both ends may share it.
void warn_of_ignored(const Assignments& assignments, Role role) {
  for (const auto& [name, assignment] : assignments) {
    if (assignment.place != kOverridePlace || !is_ignored_by(role, name)) continue;
    const std::string_view why = role == Role::client ? "a client ignores it; give it to the server"
                                                      : "the server ignores it; give it to each client";
    const std::string twin =
        fmt::format("{}.{}", role == Role::client ? "client" : "server", name.substr(name.find('.') + 1));
    log::warning("--set {}: {}{}", name, why, find_setting(twin) ? ", or did you mean '" + twin + "'?" : "");
  }
}

// Turns assignments into settings, and checks those that depend on each other.
class Loader {
 public:
  Loader(std::string path, Assignments assignments, Role role)
      : path_(std::move(path)), assignments_(std::move(assignments)), role_(role) {}

  Result<Settings> load() {
    for (const auto step :
         {&Loader::apply, &Loader::add_profile, &Loader::require, &Loader::settle_polling, &Loader::settle_delegation,
          &Loader::settle_peers, &Loader::check_write_back, &Loader::settle_folders, &Loader::read_key}) {
      if (auto done = (this->*step)(); !done) return done.error();
    }
    return settings_;
  }

 private:
  bool given(std::string_view name) const { return assignments_.contains(name); }

  Error refuse(std::string_view name, std::string_view why) const {
    return {kWrongCall, fmt::format("{}: {}: {}", given(name) ? assignments_.at(name).place : path_, name, why)};
  }

  Result<void> apply() {
    for (const auto& [name, assignment] : assignments_) {
      for (const SettingValue& value : assignment.values) {
        if (auto applied = assignment.setting->apply(settings_, value); !applied)
          return refuse(name, applied.error().message);
      }
    }
    return {};
  }

  Result<void> add_profile() {
    if (settings_.profile.empty()) return {};
    const Profile& profile = *std::ranges::find(shipped_profiles(), settings_.profile, &Profile::name);
    Result<Assignments> shipped = parse_session_text(std::string(profile.text), settings_.profile);
    if (!shipped) return shipped.error();
    const std::string place = fmt::format("{}: in the profile {}", assignments_.at("profile").place, profile.name);
    for (auto& [name, assignment] : *shipped) assignment.place = place;
    // The profile's limit is made for its own interval.
    if (given("polling.interval")) shipped->erase("polling.max_interval");
    assignments_.merge(*shipped);
    settings_ = {};
    return apply();
  }

  Result<void> require() {
    struct Need {
      bool holds;
      std::string_view name;
      std::string_view what;
    };
    const bool serves = role_ == Role::server || (role_ == Role::either && !given("client.server"));
    for (const Need& need :
         {Need{true, "session", "the session's name"}, Need{true, "key_file", "the file that holds the session's key"},
          Need{serves, "server.export", "the directory or the nfs:// URL to serve"},
          Need{role_ == Role::client, "client.server", "the proxy server's HOST:PORT"}}) {
      if (need.holds && !given(need.name))
        return refuse(need.name, fmt::format("this is missing; set it to {}", need.what));
    }
    return {};
  }

  Result<void> settle_polling() {
    PollingTerms& polling = settings_.terms.polling;
    if (!given("polling.max_interval")) polling.max_interval = polling.interval;
    if (polling.max_interval >= polling.interval) return {};
    return refuse("polling.max_interval",
                  fmt::format("{} is less than polling.interval ({}); raise it, or lower that",
                              format_duration(polling.max_interval), format_duration(polling.interval)));
  }

  Result<void> settle_delegation() {
    DelegationTerms& terms = settings_.terms.delegation;
    if (terms.expiry == kNever) return {};
    if (!given("delegation.renew")) terms.renew = terms.expiry / 5 * 4;
    if (terms.renew < terms.expiry) return {};
    return refuse("delegation.renew",
                  fmt::format("{} is not below delegation.expiry ({}), so a delegation would end before it is renewed; "
                              "lower it, or raise that",
                              format_duration(terms.renew), format_duration(terms.expiry)));
  }

  // `peers: off` outweighs the settings of that section, such as a profile's.
  Result<void> settle_peers() {
    if (!given("peers")) return {};
    const Assignment& choice = assignments_.at("peers");
    return choice.setting->apply(settings_, choice.values.front());
  }

  Result<void> check_write_back() {
    const ClientSettings& client = settings_.client;
    if (client.write_back == WriteBack::none) return {};
    if (checks_each_open(settings_.terms.model)) {
      return refuse("client.write_back",
                    std::string(model_name(settings_.terms.model)) +
                        " promises that others see a file once it is closed, so writes cannot be delayed; "
                        "use none, or set consistency to delegation or polling");
    }
    if (client.write_back != WriteBack::data && settings_.terms.model != Model::delegation) {
      return refuse("client.write_back",
                    "only a delegation lets a client answer creates, renames and removes itself; use data, or set "
                    "consistency to delegation");
    }
    if (client.cache_size >= kLeastCacheForWriteBack) return {};
    return refuse("client.write_back",
                  fmt::format("delayed writes need a client.cache_size of at least {}, not {}; raise that, or use none",
                              format_size(kLeastCacheForWriteBack), format_size(client.cache_size)));
  }

  Result<void> settle_folders() {
    std::string& state_dir = settings_.server.state_dir;
    std::string& cache_dir = settings_.client.cache_dir;
    if (state_dir.empty()) state_dir = default_state_dir(settings_.session);
    if (cache_dir.empty()) cache_dir = default_cache_dir(settings_.session);
    settings_.client.has_further_caches =
        !given("client.cache_dir") || assignments_.at("client.cache_dir").place != kOverridePlace;
    if (role_ == Role::observer) return {};
    if (role_ != Role::client) {
      if (auto outside = keep_out_of_export("server.state_dir", state_dir); !outside) return outside;
    }
    // A client's machine may have a folder of the export's name, such as a home, that is not the export.
    std::error_code ignored;
    if (role_ == Role::server || !given("client.server") || !std::filesystem::exists(state_dir, ignored)) return {};
    return keep_out_of_export("client.cache_dir", cache_dir);
  }

  // Clients could read and change a proxy's own files there.
  Result<void> keep_out_of_export(std::string_view name, const std::string& folder) const {
    if (!settings_.server.exports_directory()) return {};
    const MountTable mounts = MountTable::read();
    const std::string exported = mounts.resolve(settings_.server.origin);
    if (!is_within(mounts.resolve(folder), exported)) return {};
    return refuse(
        name, fmt::format("{} lies inside the exported directory {}; choose a folder outside it", folder, exported));
  }

  Result<void> read_key() {
    if (role_ == Role::observer) return {};
    const Result<std::string> key = read_key_file(settings_.key_file);
    if (!key) return refuse("key_file", key.error().message);
    settings_.key = *key;
    return {};
  }

  std::string path_;
  Assignments assignments_;
  Role role_;
  Settings settings_;
};

std::string cache_dir_option(const std::string& cache_dir) {
  return " --set " + shell_word("client.cache_dir=" + cache_dir);
}

// Paths are spelt out, so that this works in any folder and environment. The cache_dir comes last.
std::string arguments_for(const SessionSource& source, const Settings& settings) {
  const std::map<std::string_view, std::string_view> paths{{"key_file", settings.key_file},
                                                           {"server.export", settings.server.origin},
                                                           {"server.state_dir", settings.server.state_dir},
                                                           {"client.access_log", settings.client.access_log}};
  std::string words = shell_word(absolute_path(source.path));
  for (const std::string& each : source.overrides) {
    const std::string_view name = trim(std::string_view(each).substr(0, each.find('=')));
    if (name == "client.cache_dir") continue;
    words += " --set " + shell_word(paths.contains(name) ? fmt::format("{}={}", name, paths.at(name)) : each);
  }
  return words + cache_dir_option(settings.client.cache_dir);
}

}  // namespace

Result<Settings> load_session(const SessionSource& source, Role role) {
  Result<Assignments> assignments = read_assignments(source, role);
  if (!assignments) return assignments.error();
  Result<Settings> settings = Loader(source.path, *assignments, role).load();
  if (!settings) return settings;
  warn_of_ignored(*assignments, role);
  settings->arguments = arguments_for(source, *settings);
  return settings;
}

std::vector<std::string> job_cache_dirs(const Settings& settings) {
  std::vector<std::string> folders{settings.client.cache_dir};
  for (int number = 2; settings.client.has_further_caches && number <= kMostJobsOfSession; ++number)
    folders.push_back(fmt::format("{}@{}", settings.client.cache_dir, number));
  return folders;
}

std::vector<std::string> used_cache_dirs(const Settings& settings) {
  std::vector<std::string> folders = job_cache_dirs(settings);
  std::erase_if(folders, [&](const std::string& folder) {
    return folder != settings.client.cache_dir && access(folder.c_str(), F_OK) != 0;
  });
  return folders;
}

Settings with_cache_dir(Settings settings, const std::string& cache_dir) {
  const std::string old = cache_dir_option(std::exchange(settings.client.cache_dir, cache_dir));
  if (settings.arguments.ends_with(old)) settings.arguments.resize(settings.arguments.size() - old.size());
  settings.arguments += cache_dir_option(cache_dir);
  return settings;
}

}  // namespace tailorfs
