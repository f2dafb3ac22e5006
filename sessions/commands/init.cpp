#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>

#include "sessions/commands/commands.h"
#include "sessions/config/key_file.h"
#include "sessions/config/profiles.h"
#include "sessions/config/setting_table.h"
#include "sessions/os/paths.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs::commands {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kTemplate =
    R"(# A tailorfs session. The server and every client use this same file, with the key beside it.
# Relative paths start at this file's folder. Settings behind a '#' show their defaults{changed}.
session: {session}
key_file: {key_file}
{profile}
# delegation: every client sees every write at once, and what is cached costs no round trip.
# close-to-open: an open sees every write that was closed before it, and costs one round trip.
# polling: what is cached costs no round trip, and may be up to polling.max_interval old.
# whole-file: an open gets a whole closed version, and the last close wins.
{unless_profile}consistency: delegation

server:
  export: {origin}
  listen: {listen}
  # state_dir: ~/.local/state/tailorfs/{name}
  # read_only: false
  # identity: pass  # Or squash-root; or UID:GID, as whom every caller then acts.
  # rescan: 30s  # How soon a change made directly at the origin is noticed; or never.

client:
  server: {server}  # The server, as its clients reach it.
  # cache_dir: ~/.cache/tailorfs/{name}
  # cache_size: 10GiB
  # prefetch: auto  # Or none, for databases and disk images; or tree, to fetch eagerly.
  # via: auto  # The kernel's NFS client where that is possible; or nfs, or fuse.
  # read_only: false  # For this client alone.
  # write_back: none  # With until-sync, changes are sent later, and only a sync waits for the origin.
  #   With all, a sync waits only for this machine's disk. Both need delegation; data delays writes alone.
  # flush_after: 30s  # The oldest that such a change may get.
  # offline: wait  # With read, what is cached stays readable while the server is away.
  # locks: session  # Through FUSE, file locks hold across clients; with local, only on this mount.
  # listen: 127.0.0.1:0  # The NFS port; 0 picks a free one.
  # allow: []  # Other hosts that may use the NFS port.

delegation:
  # lease: 60s  # The longest that a client which is cut off holds up the others, or keeps its locks.
  # expiry: 10m  # Of a delegation that is not used; or never.
  # renew: 8m  # The age from which using a delegation renews it.

polling:
  # interval: 30s
  # max_interval: 30s  # Polls slow down to this while nothing changes.
  # buffer: 65536  # Changed files that the server remembers for each client.

# With this section, clients at one site fetch file contents from each other.
# peers:
#   listen: 0.0.0.0:7050  # Port 0 picks a free one.
#   advertise: HOST:PORT  # Only if others cannot reach it where the server does. Give each its own, by --set.

metrics:
  # listen: 127.0.0.1:9749  # For Prometheus. Without it there is no endpoint.
)";

// Quotes only what YAML would misread.
std::string yaml_scalar(const std::string& text) {
  const bool plain = shell_word(text) == text && !text.ends_with(':') && lower_case(text) != "null" &&
                     std::string_view("-,@").find(text.front()) == std::string_view::npos;
  if (plain) return text;
  std::string quoted = "'";
  for (const char letter : text) quoted += letter == '\'' ? "''" : std::string(1, letter);
  return quoted + "'";
}

std::string session_name_for(const fs::path& file) {
  std::string name = file.stem().string().substr(0, kLongestSessionName);
  std::ranges::replace_if(name, [](char letter) { return !fits_session_name(letter); }, '-');
  name.erase(0, name.find_first_not_of(".-"));
  return name.empty() ? "session" : name;
}

// Checks an option as the setting that it stands for.
Result<void> take_option(Settings& settings, std::string_view option, std::string_view setting,
                         const std::string& text) {
  const Result<void> taken = (*find_setting(setting))->apply(settings, {text, absolute_path(".")});
  if (!taken) return Error{kWrongCall, fmt::format("{}: {}", option, taken.error().message)};
  return {};
}

Result<Settings> settings_from(const fs::path& file, const std::string& origin, const std::string& server) {
  Settings settings{.session = session_name_for(file)};
  settings.key_file = settings.session + ".key";
  settings.client.server = {"localhost", kDefaultLinkPort};
  if (origin.empty()) return Error{kWrongCall, "--export needs a directory or an nfs:// URL"};
  if (auto taken = take_option(settings, "--export", "server.export", origin); !taken) return taken.error();
  if (std::error_code ignored;
      settings.server.exports_directory() && !fs::is_directory(settings.server.origin, ignored)) {
    return Error{kWrongCall, fmt::format("--export: {} is not a directory; make it first", settings.server.origin)};
  }
  if (server.empty()) return settings;

  if (auto taken = take_option(settings, "--server", "client.server", server); !taken) return taken.error();
  const Address& address = settings.client.server;
  settings.server.listen.port = address.port;
  if (const auto number = IpAddress::parse(address.host)) {
    if (!number->is_v4()) settings.server.listen.host = "::";
    if (number->is_loopback()) settings.server.listen.host = address.host;
  }
  return settings;
}

// The setting, and what it stands for as a comment.
std::string profile_lines(const std::string& name) {
  if (name.empty()) return "# profile: team  # For most work: only a sync then waits for the origin.\n";
  std::string lines = fmt::format("profile: {}  # The rest of this file overrides it.\n", name);
  for (const std::string_view line : split(std::ranges::find(shipped_profiles(), name, &Profile::name)->text, '\n'))
    lines += fmt::format("#   {}\n", line.starts_with("# ") ? line.substr(2) : line);
  return lines;
}

std::string session_text(const Settings& settings) {
  const bool has_profile = !settings.profile.empty();
  return fmt::format(
      kTemplate, fmt::arg("profile", profile_lines(settings.profile)),
      fmt::arg("changed", has_profile ? " without a profile" : ""), fmt::arg("unless_profile", has_profile ? "# " : ""),
      fmt::arg("name", settings.session), fmt::arg("session", yaml_scalar(settings.session)),
      fmt::arg("key_file", yaml_scalar(settings.key_file)), fmt::arg("origin", yaml_scalar(settings.server.origin)),
      fmt::arg("listen", yaml_scalar(settings.server.listen.to_string())),
      fmt::arg("server", yaml_scalar(settings.client.server.to_string())));
}

Error refuse_to_overwrite(const Error& error, const std::string& path) {
  if (error.code != EEXIST) return error;
  return {EEXIST,
          fmt::format("{} exists already, and init overwrites nothing; choose another name, or remove it", path)};
}

}  // namespace

Result<void> init(const std::string& file, const std::string& origin, const std::string& server,
                  const std::string& profile) {
  Result<Settings> settings = settings_from(file, origin, server);
  if (!settings) return settings.error();
  if (auto taken = profile.empty() ? Result<void>() : take_option(*settings, "--profile", "profile", profile); !taken)
    return taken;

  const std::string key_file = fs::path(file).replace_filename(settings->key_file);
  if (key_file == file) return Error{kWrongCall, fmt::format("{} would be its own key; end the name in .yaml", file)};
  if (auto made = create_file(file, session_text(*settings), 0644); !made)
    return refuse_to_overwrite(made.error(), file);
  if (auto made = create_key_file(key_file); !made) {
    unlink(file.c_str());
    return refuse_to_overwrite(made.error(), key_file);
  }
  fmt::print(
      "Wrote {0} and its key, {1}. Whoever has the key can use the export.\n"
      "On this machine:\n"
      "  tailorfs server {0}\n"
      "On each client, with a copy of both files{2}:\n"
      "  tailorfs mount {0} DIR\n",
      one_line(shell_word(file)), one_line(shell_word(key_file)),
      server.empty() ? " and this machine's name in client.server" : "");
  if (profile.empty())
    fmt::print(
        "Each change will wait for the origin. For most work, add `profile: team`, with which only a sync does.\n");
  return {};
}

}  // namespace tailorfs::commands
