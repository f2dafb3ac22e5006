#include "sessions/os/small_file.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <array>
#include <cerrno>
#include <cstdio>

#include "common/base/unique_fd.h"
#include "sessions/os/deadline.h"
#include "sessions/os/units.h"

namespace tailorfs {

Result<std::string> read_to_end(int fd, size_t limit) {
  std::string content;
  std::array<char, 4096> buffer{};
  while (content.size() <= limit) {
    const ssize_t size = read(fd, buffer.data(), buffer.size());
    if (size == 0) return content;
    if (size > 0) content.append(buffer.data(), size);
    if (size < 0 && errno != EINTR) return system_error("cannot read");
  }
  return system_error("cannot read", EFBIG);
}

Result<void> write_all(int fd, std::string_view content) {
  while (!content.empty()) {
    const ssize_t size = write(fd, content.data(), content.size());
    if (size > 0) content.remove_prefix(size);
    if (size < 0 && errno != EINTR) return system_error("cannot write");
  }
  return {};
}

Result<std::string> read_file(const std::string& path, size_t limit) {
  const std::string doing = "cannot read " + path;
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return system_error(doing);
  Result<std::string> content = read_to_end(file.get(), limit);
  if (content) return content;
  if (content.error().code != EFBIG) return system_error(doing, content.error().code);
  return Error{EFBIG, fmt::format("{} is larger than {}; is it the right file?", path, format_size(limit))};
}

Result<void> create_file(const std::string& path, std::string_view content, mode_t mode) {
  const std::string doing = "cannot write " + path;
  const UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode));
  if (!file) return system_error(doing);
  const Result<void> written = write_all(file.get(), content);
  if (written) return {};
  unlink(path.c_str());
  return system_error(doing, written.error().code);
}

Result<void> replace_file(const std::string& path, std::string_view content) {
  const std::string doing = "cannot write " + path;
  const std::string draft = fmt::format("{}.{}.tmp", path, getpid());
  unlink(draft.c_str());
  if (auto made = create_file(draft, content, 0644); !made) return system_error(doing, made.error().code);
  if (rename(draft.c_str(), path.c_str()) == 0) return {};
  const Error failure = system_error(doing);
  unlink(draft.c_str());
  return failure;
}

bool is_stream(const std::string& path) {
  struct stat found{};
  if (stat(path.c_str(), &found) == 0 && !S_ISREG(found.st_mode)) return true;
  return path.starts_with("/dev/std") || path.starts_with("/dev/fd/") || path.starts_with("/proc/");
}

Result<void> deliver_file(const std::string& path, std::string_view content) {
  constexpr Duration kReaderPatience = 15s;
  if (!is_stream(path)) return replace_file(path, content);
  const std::string doing = "cannot write " + path;
  return retry_while(ENXIO, kReaderPatience, [&]() -> Result<void> {
    const UniqueFd stream(open(path.c_str(), O_WRONLY | O_APPEND | O_NONBLOCK | O_NOCTTY | O_CLOEXEC));
    if (!stream) return errno == ENXIO ? Error{ENXIO, doing + ": nothing reads it"} : system_error(doing);
    const Result<void> written = write_all(stream.get(), content);
    return written ? written : system_error(doing, written.error().code);
  });
}

}  // namespace tailorfs
