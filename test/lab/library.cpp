#include "test/lab/library.h"

#include <algorithm>

#include "common/base/bytes.h"
#include "common/base/result.h"

namespace tailorfs::lab {

Library::Library(Invocation invocation) : Proxy(std::move(invocation)) {
  if (connect(this->invocation(), &session_) != 0) fail(tailorfs_last_error());
}

int Library::connect(const Invocation& invocation, tailorfs_session** session) {
  std::vector<std::string> settings;
  for (const auto& [name, value] : invocation.settings) settings.push_back(name + "=" + value);
  std::vector<const char*> list(settings.size() + 1);
  std::ranges::transform(settings, list.begin(), [](const std::string& setting) { return setting.c_str(); });
  return tailorfs_connect(invocation.session_file.c_str(), list.data(), session);
}

int Library::disconnect() { return session_ == nullptr ? 0 : tailorfs_disconnect(std::exchange(session_, nullptr)); }

Json Library::status() const { return Json(output_of(invocation().command("status", {"--json"}))); }

int Library::open(const std::string& path, int flags) const {
  return static_cast<int>(must_succeed(tailorfs_open(session_, path.c_str(), flags, 0666), path));
}

std::string Library::read_file(const std::string& path) const {
  const int fd = open(path, O_RDONLY);
  std::string content;
  std::string part(3 * MiB / 2, 0);
  while (const size_t count = must_succeed(tailorfs_read(session_, fd, part.data(), part.size()), path))
    content.append(part, 0, count);
  must_succeed(tailorfs_close(session_, fd), path);
  return content;
}

void Library::write_file(const std::string& path, std::string_view content) const {
  const int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC);
  if (must_succeed(tailorfs_write(session_, fd, content.data(), content.size()), path) != content.size())
    fail("a short write to " + path);
  must_succeed(tailorfs_close(session_, fd), path);
}

size_t must_succeed(ssize_t result, std::string_view doing) {
  if (result < 0) fail(system_error(doing, static_cast<int>(-result)).message);
  return result;
}

}  // namespace tailorfs::lab
