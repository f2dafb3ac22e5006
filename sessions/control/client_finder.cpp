#include "sessions/control/client_finder.h"

#include <fmt/format.h>
#include <sys/stat.h>

#include <cerrno>
#include <climits>
#include <filesystem>

#include "common/base/log.h"
#include "common/net/socket_stream.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/os/deadline.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"
#include "sessions/os/unix_socket.h"

namespace tailorfs {
namespace {

constexpr const char* kNotesFolder = "/run/tailorfs-mounts";
constexpr Duration kRevivalPatience = 2s;

// No two mounts have one device at a time, in whatever namespace. A note may outlast its mount, so it names that.
std::string note_path(const Mount& mount) { return fmt::format("{}/{}", kNotesFolder, mount.device); }
std::string note_heading(const Mount& mount) { return mount.nfs_address().value_or(Address()).to_string() + "\n"; }

std::string arguments_note(const std::string& cache_dir) { return cache_dir + "/mount-arguments"; }

std::optional<std::string> noted_cache_dir(const Mount& mount) {
  if (mount.is_our_fuse()) return mount.source;
  const Result<std::string> note = read_file(note_path(mount), 2 * PATH_MAX);
  if (note && note->starts_with(note_heading(mount))) return note->substr(note_heading(mount).size());
  return std::nullopt;
}

std::string socket_name(const Address& nfs_address) { return "@tailorfs/" + nfs_address.to_string(); }

Result<std::string> find_nfs_client(const Address& address) {
  const Result<UniqueFd> socket = connect_unix(socket_name(address), kControlPatience);
  if (!socket) return socket.error();
  // Anybody can take an abstract name.
  const Result<ucred> peer = peer_of(socket->get());
  if (!peer) return peer.error();
  if (peer->uid != 0 && peer->uid != geteuid()) {
    return Error{EACCES, fmt::format("the client at {} belongs to user {}; name its session file, or use plain umount",
                                     address.to_string(), peer->uid)};
  }
  Result<std::string> cache_dir = read_to_end(socket->get(), PATH_MAX);
  if (cache_dir && cache_dir->starts_with('/')) return cache_dir;
  if (cache_dir || cache_dir.error().code == ECONNRESET) return Error{ESRCH, "the client has just ended"};
  return Error{ETIMEDOUT, fmt::format("the client (process {}) does not answer; is it suspended?", peer->pid)};
}

Result<std::string> find_fuse_client(const Mount& mount) {
  // The client that has the cache now may be a later one, with another mount.
  const Result<std::string> device = ask_proxy(mount.source, kDeviceRequest);
  if (device && *device == mount.device) return mount.source;
  if (device || device.error().code == ENOSYS) return Error{ESRCH, "another client has the cache"};
  return device.error();
}

}  // namespace

Task<void> announce_client(EventLoop& loop, Address nfs_address, std::string cache_dir) {
  Result<UniqueFd> socket = listen_unix(socket_name(nfs_address));
  if (!socket) {
    log::warning("{}; commands will find this client by its session file only", socket.error().message);
    co_return;
  }
  const std::unique_ptr<Listener> listener = make_socket_listener(loop, std::move(*socket));
  const Bytes answer(std::move(cache_dir));
  const std::span pieces(&answer, 1);
  while (true) {
    const std::unique_ptr<Stream> stream = co_await listener->accept();
    std::ignore = co_await stream->write(pieces);  // It fits the socket's buffer, so no caller can hold this up.
  }
}

Result<std::string> find_client(const Mount& mount) {
  const auto address = mount.nfs_address();
  Result<std::string> cache_dir = address ? find_nfs_client(*address) : find_fuse_client(mount);
  if (cache_dir || cache_dir.error().code != ESRCH) return cache_dir;
  const std::optional<std::string> noted = noted_cache_dir(mount);
  return Error{ESRCH, fmt::format("the client of {} is not running; `tailorfs mount {} {}` brings it back", mount.point,
                                  noted ? last_mount_arguments(*noted) : "FILE", shell_word(mount.point))};
}

Result<std::string> await_client(const Mount& mount) {
  return retry_while(ESRCH, mount.nfs_address() ? kRevivalPatience : 0s, [&mount] { return find_client(mount); });
}

void note_cache_dir(const Mount& mount, const std::string& cache_dir) {
  std::error_code ignored;
  std::filesystem::create_directory(kNotesFolder, ignored);
  if (const Result<void> noted = replace_file(note_path(mount), note_heading(mount) + cache_dir); !noted)
    log::warning("{}; if the client is gone, `tailorfs umount` will not find its journal", noted.error().message);
}

void forget_cache_dir(const Mount& mount) {
  if (mount.nfs_address()) unlink(note_path(mount).c_str());
}

void note_mount_arguments(const std::string& cache_dir, const std::string& arguments) {
  // Those of an earlier mount would mislead.
  if (!replace_file(arguments_note(cache_dir), arguments)) unlink(arguments_note(cache_dir).c_str());
}

std::string last_mount_arguments(const std::string& cache_dir) {
  // Whoever owns the note chooses the command that we advise.
  struct stat note{};
  const bool is_own = lstat(arguments_note(cache_dir).c_str(), &note) == 0 && note.st_uid == geteuid();
  if (is_own) {
    if (const auto noted = read_file(arguments_note(cache_dir), 64 * KiB); noted && !noted->empty()) return *noted;
  }
  return "FILE --set " + shell_word("client.cache_dir=" + cache_dir);
}

std::optional<std::string> cache_dir_of(const Mount& mount) {
  if (std::optional<std::string> noted = noted_cache_dir(mount)) return noted;
  const Result<std::string> running = find_client(mount);
  return running ? std::optional(*running) : std::nullopt;
}

Result<ControlConnection> connect_unless_idle(const std::string& cache_dir) {
  return retry_while(EBUSY, kControlPatience, [&]() -> Result<ControlConnection> {
    Result<ControlConnection> client = ControlConnection::open(cache_dir);
    if (client || client.error().code != ESRCH || !may_keep_changes(cache_dir)) return client;
    const Result<void> idle = check_idle(cache_dir);
    return !idle && idle.error().code == EBUSY ? idle.error() : client.error();
  });
}

}  // namespace tailorfs
