#include "sessions/os/unix_socket.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <cerrno>
#include <cstddef>
#include <cstdlib>
#include <set>

#include "common/base/log.h"
#include "sessions/os/paths.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

bool is_path(const std::string& name) { return name.starts_with('/'); }

// Calls bind or connect, and gives zero or an errno value. An address holds only 108 bytes, so a path goes by way of
// a descriptor of its folder.
int with_address(int (*use)(int, const sockaddr*, socklen_t), int socket, const std::string& name) {
  std::string text = '\0' + name.substr(1);
  UniqueFd folder;
  if (is_path(name)) {
    folder = UniqueFd(open(parent_folder(name).c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC));
    if (!folder) return errno;
    text = fmt::format("/proc/self/fd/{}{}", folder.get(), name.substr(name.rfind('/')));
  }
  sockaddr_un address{.sun_family = AF_UNIX};
  const size_t size = offsetof(sockaddr_un, sun_path) + text.copy(address.sun_path, sizeof address.sun_path);
  return use(socket, reinterpret_cast<const sockaddr*>(&address), size) == 0 ? 0 : errno;
}

}  // namespace

Result<UniqueFd> listen_unix(const std::string& name) {
  const std::string doing = "cannot listen on " + name;
  UniqueFd listener(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!listener) return system_error(doing);
  if (is_path(name)) unlink(name.c_str());
  if (const int failure = with_address(&bind, listener.get(), name)) return system_error(doing, failure);
  if (is_path(name) && chmod(name.c_str(), 0600) != 0) return system_error(doing);
  if (listen(listener.get(), SOMAXCONN) != 0) return system_error(doing);
  return listener;
}

Result<UniqueFd> connect_unix(const std::string& name, Duration patience) {
  const std::string doing = "cannot connect to " + name;
  UniqueFd connection(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (!connection) return system_error(doing);
  set_patience(connection.get(), patience);
  const int failure = with_address(&connect, connection.get(), name);
  if (failure == ENOENT || failure == ECONNREFUSED) return Error{ESRCH, "nothing listens on " + name};
  if (failure != 0) return system_error(doing, failure);
  return connection;
}

void notify_ready() {
  const char* name = std::getenv("NOTIFY_SOCKET");
  if (name == nullptr || (name[0] != '/' && name[0] != '@')) return;
  constexpr std::string_view kReady = "READY=1";
  const UniqueFd manager(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  int failure = manager ? with_address(&connect, manager.get(), name) : errno;
  if (failure == 0 && send(manager.get(), kReady.data(), kReady.size(), MSG_NOSIGNAL) < 0) failure = errno;
  if (failure != 0)
    log::warning("{}", system_error(fmt::format("cannot report readiness to {}", name), failure).message);
}

void set_patience(int socket, Duration patience) {
  const timeval limit{.tv_sec = patience / 1s, .tv_usec = patience % 1s / 1us};
  for (const int option : {SO_RCVTIMEO, SO_SNDTIMEO}) setsockopt(socket, SOL_SOCKET, option, &limit, sizeof limit);
}

Result<ucred> peer_of(int socket) {
  ucred peer{};
  socklen_t size = sizeof peer;
  if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) != 0) return system_error("cannot identify a peer");
  return peer;
}

Result<std::vector<gid_t>> groups_of_peer(int socket) {
  socklen_t size = 0;
  getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, nullptr, &size);  // This only gives the size.
  std::vector<gid_t> groups(size / sizeof(gid_t));
  if (getsockopt(socket, SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) != 0)
    return system_error("cannot learn a peer's groups");
  return groups;
}

std::vector<std::string> abstract_names(std::string_view prefix) {
  const Result<std::string> table = read_file("/proc/self/net/unix", 256 * MiB);
  if (!table) return {};
  std::set<std::string> names;  // Each accepted connection shows the name again.
  for (const std::string_view line : split(*table, '\n')) {
    const std::string_view name = line.substr(line.rfind(' ') + 1);
    if (name.starts_with(prefix)) names.emplace(name);
  }
  return {names.begin(), names.end()};
}

}  // namespace tailorfs
