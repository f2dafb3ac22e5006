#include <fmt/format.h>
#include <pwd.h>
#include <sys/stat.h>

#include <cerrno>

#include "sessions/commands/commands.h"
#include "sessions/control/client_finder.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"
#include "sessions/os/unix_socket.h"
#include "sessions/report/json_fields.h"
#include "sessions/report/report_json.h"

namespace tailorfs::commands {
namespace {

struct ListedProxy {
  uid_t user = 0;
  StatusReport report;
};

// A proxy that is there, and gives no status.
struct SilentProxy {
  uid_t user = 0;
  pid_t pid = 0;
  std::string trouble;
};

struct ListedMount {
  Mount mount;
  std::optional<ListedProxy> client;
  Error trouble;  // Why its client is not known.

  std::string_view via() const { return mount.is_our_fuse() ? "fuse" : "nfs"; }
  bool is_read_only() const { return client ? client->report.read_only : mount.options.starts_with("ro,"); }
  std::string_view state() const {
    if (client) return "running";
    return trouble.code == ESRCH ? "dead" : "unknown";
  }
};

struct Listing {
  std::vector<ListedProxy> servers;
  std::vector<ListedProxy> clients;
  std::vector<ListedMount> mounts;
  std::vector<SilentProxy> silent;
};

void add_proxy(Listing& listing, const std::string& socket) {
  ucred owner{};
  Result<ControlConnection> proxy = ControlConnection::open_public(socket, [&owner](const ucred& peer) {
    owner = peer;
    return geteuid() == 0 || peer.uid == 0 || peer.uid == geteuid();
  });
  const Result<std::string> answer = proxy ? proxy->ask(kStatusRequest) : proxy.error();
  const Result<StatusReport> report = answer ? parse_status(*answer) : answer.error();
  if (report) {
    (report->server() != nullptr ? listing.servers : listing.clients).push_back({owner.uid, *report});
  } else if (report.error().code != EACCES && report.error().code != ESRCH) {
    listing.silent.push_back({owner.uid, owner.pid, report.error().message});
  }
}

Result<ListedProxy> client_of(Listing& listing, const Mount& mount) {
  const Result<std::string> cache_dir = find_client(mount);
  if (!cache_dir) return cache_dir.error();
  // Any user's process can claim any folder.
  struct stat folder{};
  const uid_t owner = stat(cache_dir->c_str(), &folder) == 0 ? folder.st_uid : 0;
  const auto known = std::ranges::find_if(listing.clients, [&](const ListedProxy& each) {
    return each.report.client()->cache_dir == *cache_dir && (each.user == 0 || each.user == owner);
  });
  if (known != listing.clients.end()) return *known;

  // It is of the first release, or in another network namespace.
  const Result<StatusReport> report = ask_for_status(*cache_dir);
  if (!report) return report.error();
  struct stat socket{};
  if (report->client() == nullptr || stat((*cache_dir + "/control").c_str(), &socket) != 0)
    return Error{ESRCH, "its client has just ended"};
  return listing.clients.emplace_back(ListedProxy{socket.st_uid, *report});
}

Listing look_around() {
  Listing listing;
  for (const std::string& socket : abstract_names(kPublicSocketPrefix)) add_proxy(listing, socket);
  const MountTable mounts = MountTable::read();
  for (const Mount& mount : mounts.all()) {
    if (!mount.is_ours()) continue;
    const Result<ListedProxy> client = client_of(listing, mount);
    // Another NFS server may have one port for NFS and MOUNT too.
    if (!client && client.error().code == ESRCH && !cache_dir_of(mount)) continue;
    listing.mounts.push_back(client ? ListedMount{mount, *client} : ListedMount{mount, std::nullopt, client.error()});
  }
  for (std::vector<ListedProxy>* proxies : {&listing.servers, &listing.clients}) {
    std::ranges::sort(*proxies, {},
                      [](const ListedProxy& each) { return std::tie(each.report.session, each.report.presence.pid); });
  }
  return listing;
}

json::Value listed_json(const ListedProxy& proxy) {
  const StatusReport& report = proxy.report;
  json::Value value{{"session", report.session},
                    {"pid", report.presence.pid},
                    {"uid", proxy.user},
                    {"consistency", report.consistency},
                    {"read_only", report.read_only}};
  if (report.presence.listen) value["listen"] = report.presence.listen->to_string();
  if (const ServerReport* server = report.server()) {
    value.update({{"export", server->origin}, {"clients", server->status.clients.size()}});
  } else if (const ClientReport* client = report.client()) {
    value.update({{"server", client->server.to_string()},
                  {"connected", client->status.link.connected},
                  {"cache_dir", client->cache_dir},
                  {"dirty_bytes", client->status.dirty_bytes},
                  {"conflicts", client->status.conflicts}});
  }
  return value;
}

json::Value listed_json(const ListedMount& listed) {
  json::Value value{{"path", listed.mount.point},
                    {"via", listed.via()},
                    {"read_only", listed.is_read_only()},
                    {"state", listed.state()}};
  if (!listed.client) {
    value["trouble"] = listed.trouble.message;
    return value;
  }
  const StatusReport& report = listed.client->report;
  value.update({{"session", report.session}, {"pid", report.presence.pid}, {"cache_dir", report.client()->cache_dir}});
  return value;
}

json::Value listed_json(const SilentProxy& proxy) {
  return {{"pid", proxy.pid}, {"uid", proxy.user}, {"trouble", proxy.trouble}};
}

std::string listing_json(const Listing& listing) {
  const auto array = [](const auto& items) {
    json::Value values = json::Value::array();
    for (const auto& item : items) values.push_back(listed_json(item));
    return values;
  };
  const json::Value value{{"servers", array(listing.servers)},
                          {"clients", array(listing.clients)},
                          {"mounts", array(listing.mounts)},
                          {"silent", array(listing.silent)}};
  return plain_json(value.dump(2, ' ', false, json::Value::error_handler_t::replace)) + "\n";
}

using Cells = std::vector<std::string>;

// The first row is the heading. Without others there is no table.
void add_table(std::string& text, std::vector<Cells> rows) {
  if (rows.size() == 1) return;
  std::vector<size_t> widths(rows.front().size());
  for (Cells& cells : rows) {
    for (size_t i = 0; i < cells.size(); ++i) {
      cells[i] = one_line(cells[i]);
      widths[i] = std::max(widths[i], cells[i].size());
    }
  }
  if (!text.empty()) text += '\n';
  for (const Cells& cells : rows) {
    for (size_t i = 0; i + 1 < cells.size(); ++i) text += fmt::format("{:<{}}  ", cells[i], widths[i]);
    text += cells.back() + '\n';
  }
}

std::string user_name(uid_t user) {
  const passwd* account = getpwuid(user);
  return account != nullptr ? account->pw_name : std::to_string(user);
}

std::string listing_text(const Listing& listing) {
  std::vector<Cells> servers{{"SERVER", "PID", "USER", "LISTEN", "CLIENTS", "EXPORT"}};
  for (const auto& [user, report] : listing.servers) {
    servers.push_back({report.session, std::to_string(report.presence.pid), user_name(user),
                       report.presence.listen.value_or(Address()).to_string(),
                       std::to_string(report.server()->status.clients.size()), report.server()->origin});
  }
  std::vector<Cells> clients{{"CLIENT", "PID", "USER", "SERVER", "LINK", "UNSENT", "CONFLICTS", "CACHE"}};
  for (const auto& [user, report] : listing.clients) {
    const ClientReport& client = *report.client();
    clients.push_back({report.session, std::to_string(report.presence.pid), user_name(user), client.server.to_string(),
                       client.status.link.connected ? "up" : "down", format_size(client.status.dirty_bytes),
                       std::to_string(client.status.conflicts), client.cache_dir});
  }
  std::vector<Cells> mounts{{"MOUNT", "VIA", "MODE", "CLIENT"}};
  for (const ListedMount& listed : listing.mounts) {
    const StatusReport* client = listed.client ? &listed.client->report : nullptr;
    mounts.push_back({listed.mount.point, std::string(listed.via()), listed.is_read_only() ? "ro" : "rw",
                      client != nullptr ? fmt::format("{}, process {}", client->session, client->presence.pid)
                                        : listed.trouble.message});
  }
  std::vector<Cells> silent{{"PID", "USER", "TROUBLE"}};
  for (const SilentProxy& proxy : listing.silent)
    silent.push_back({std::to_string(proxy.pid), user_name(proxy.user), proxy.trouble});

  std::string text;
  for (std::vector<Cells>* table : {&servers, &clients, &mounts, &silent}) add_table(text, std::move(*table));
  return text.empty() ? "No server, client or mount that you may see is on this machine.\n" : text;
}

}  // namespace

Result<void> list(bool json) {
  const Listing listing = look_around();
  fmt::print("{}", json ? listing_json(listing) : listing_text(listing));
  return {};
}

}  // namespace tailorfs::commands
