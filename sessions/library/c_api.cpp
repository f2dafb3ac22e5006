#include <syslog.h>

#include <climits>

#include "common/base/log_sink.h"
#include "sessions/library/embedded_client.h"
#include "sessions/library/tailorfs.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

std::atomic<void (*)(int, const char*)> application_logger = nullptr;
// Plain characters, since an application may disconnect after its thread's objects have been destroyed.
thread_local std::array<char, 2 * KiB> last_error;

void log_to_application(log::Level level, std::string_view message) {
  const auto logger = application_logger.load();
  if (logger == nullptr) return;
  const int priority = level == log::Level::error ? LOG_ERR : level == log::Level::warning ? LOG_WARNING : LOG_INFO;
  logger(priority, std::string(message).c_str());
}

int keep_error(const Error& error) {
  last_error.at(one_line(error.message).copy(last_error.data(), last_error.size() - 1)) = '\0';
  if (error.code == kWrongCall) return -EINVAL;
  return error.code > 0 ? -error.code : -EIO;
}

EmbeddedClient* client_of(tailorfs_session* session) { return reinterpret_cast<EmbeddedClient*>(session); }

template <class Member, class... Args>
CallResult call(tailorfs_session* session, Member member, const Args&... args) noexcept {
  if (session == nullptr) return -ENOTCONN;
  const EmbeddedClient::Visit visit;
  return client_of(session)->call(member, args...);
}

// A cached name may lead to a file that has gone. Learning that makes the cache forget it, so a new walk goes right.
template <class Member, class... Args>
int call_by_path(tailorfs_session* session, Member member, const char* path, const Args&... args) noexcept {
  constexpr int kMostWalks = 8;
  if (path == nullptr) return -EFAULT;
  CallResult result = -ESTALE;
  for (int walk = 0; walk < kMostWalks && result == -ESTALE; ++walk) result = call(session, member, path, args...);
  return static_cast<int>(result);
}

ssize_t read_into(tailorfs_session* session, int fd, void* buffer, size_t size, std::optional<int64_t> offset) {
  if (size > SSIZE_MAX) return -EINVAL;
  if (buffer == nullptr && size > 0) return -EFAULT;
  return call(session, &LibraryFront::read, fd, std::span(static_cast<char*>(buffer), size), offset);
}

ssize_t write_from(tailorfs_session* session, int fd, const void* data, size_t size, std::optional<int64_t> offset) {
  if (size > SSIZE_MAX) return -EINVAL;
  if (data == nullptr && size > 0) return -EFAULT;
  return call(session, &LibraryFront::write, fd, std::string_view(static_cast<const char*>(data), size), offset);
}

}  // namespace
}  // namespace tailorfs

using namespace tailorfs;

int tailorfs_connect(const char* session_file, const char* const* settings, tailorfs_session** session) {
  if (session != nullptr) *session = nullptr;
  if (session_file == nullptr || session == nullptr) return keep_error({EFAULT, "tailorfs_connect got a null pointer"});
  const EmbeddedClient::Visit visit;
  log::divert(&log_to_application);
  SessionSource source{session_file};
  for (; settings != nullptr && *settings != nullptr; ++settings) source.overrides.emplace_back(*settings);
  Result<std::unique_ptr<EmbeddedClient>> client = EmbeddedClient::connect(source);
  if (!client) return keep_error(client.error());
  *session = reinterpret_cast<tailorfs_session*>(client->release());
  return 0;
}

int tailorfs_disconnect(tailorfs_session* session) {
  if (session == nullptr) return keep_error({ENOTCONN, "tailorfs_disconnect got no session"});
  const EmbeddedClient::Visit visit;
  const Result<void> ended = EmbeddedClient::disconnect(std::unique_ptr<EmbeddedClient>(client_of(session)));
  return ended ? 0 : keep_error(ended.error());
}

const char* tailorfs_last_error() { return last_error.data(); }

void tailorfs_set_logger(void (*logger)(int priority, const char* message)) { application_logger = logger; }

int tailorfs_open(tailorfs_session* session, const char* path, int flags, mode_t mode) {
  return call_by_path(session, &LibraryFront::open, path, flags, mode);
}

int tailorfs_close(tailorfs_session* session, int fd) {
  return static_cast<int>(call(session, &LibraryFront::close, fd));
}

ssize_t tailorfs_read(tailorfs_session* session, int fd, void* buffer, size_t size) {
  return read_into(session, fd, buffer, size, std::nullopt);
}

ssize_t tailorfs_pread(tailorfs_session* session, int fd, void* buffer, size_t size, off_t offset) {
  return read_into(session, fd, buffer, size, offset);
}

ssize_t tailorfs_write(tailorfs_session* session, int fd, const void* data, size_t size) {
  return write_from(session, fd, data, size, std::nullopt);
}

ssize_t tailorfs_pwrite(tailorfs_session* session, int fd, const void* data, size_t size, off_t offset) {
  return write_from(session, fd, data, size, offset);
}

off_t tailorfs_lseek(tailorfs_session* session, int fd, off_t offset, int whence) {
  return call(session, &LibraryFront::seek, fd, offset, whence);
}

int tailorfs_fsync(tailorfs_session* session, int fd) {
  return static_cast<int>(call(session, &LibraryFront::sync, fd));
}

int tailorfs_ftruncate(tailorfs_session* session, int fd, off_t size) {
  return static_cast<int>(call(session, &LibraryFront::truncate, fd, size));
}

int tailorfs_flock(tailorfs_session* session, int fd, int operation) {
  return static_cast<int>(call(session, &LibraryFront::lock_file, fd, operation));
}

int tailorfs_fcntl_lock(tailorfs_session* session, int fd, int command, struct flock* lock) {
  return lock == nullptr ? -EFAULT : static_cast<int>(call(session, &LibraryFront::lock_range, fd, command, lock));
}

int tailorfs_stat(tailorfs_session* session, const char* path, struct stat* status) {
  return status == nullptr ? -EFAULT
                           : call_by_path(session, &LibraryFront::stat_path, path, LastName::followed, status);
}

int tailorfs_lstat(tailorfs_session* session, const char* path, struct stat* status) {
  return status == nullptr ? -EFAULT
                           : call_by_path(session, &LibraryFront::stat_path, path, LastName::looked_up, status);
}

int tailorfs_fstat(tailorfs_session* session, int fd, struct stat* status) {
  return status == nullptr ? -EFAULT : static_cast<int>(call(session, &LibraryFront::stat_open, fd, status));
}

int tailorfs_readdir(tailorfs_session* session, int fd, struct dirent* entry) {
  return entry == nullptr ? -EFAULT : static_cast<int>(call(session, &LibraryFront::read_directory, fd, entry));
}

int tailorfs_mkdir(tailorfs_session* session, const char* path, mode_t mode) {
  return call_by_path(session, &LibraryFront::make_directory, path, mode);
}

int tailorfs_rmdir(tailorfs_session* session, const char* path) {
  return call_by_path(session, &LibraryFront::remove, path, true);
}

int tailorfs_unlink(tailorfs_session* session, const char* path) {
  return call_by_path(session, &LibraryFront::remove, path, false);
}

int tailorfs_rename(tailorfs_session* session, const char* from, const char* to) {
  return to == nullptr ? -EFAULT : call_by_path(session, &LibraryFront::rename, from, to);
}
