#include "sessions/config/key_file.h"

#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "common/base/bytes.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

constexpr size_t kShortestKey = 32;
constexpr size_t kLargestKeyFile = 64 * KiB;

// Root may hand a key to a service through its group or an ACL, as systemd's credentials and containers' secrets do.
bool is_open_to_others(const struct stat& file) {
  const bool is_handed_over = file.st_uid == 0 && geteuid() != 0;
  return (file.st_mode & ((is_handed_over ? 0 : S_IRGRP) | S_IWGRP | S_IROTH | S_IWOTH)) != 0;
}

}  // namespace

Result<std::string> read_key_file(const std::string& path) {
  const Result<std::string> content = read_file(path, kLargestKeyFile);
  if (!content && content.error().code == ENOENT) {
    return Error{ENOENT, fmt::format("{} does not exist; copy it from where `tailorfs init` made it", path)};
  }
  if (!content) return content.error();

  const std::string_view key = trim_end(*content);
  if (key.size() < kShortestKey) {
    return Error{EINVAL, fmt::format("{} holds {} bytes, and a key needs at least {}; `openssl rand -hex 32` makes one",
                                     path, key.size(), kShortestKey)};
  }
  if (struct stat file{}; stat(path.c_str(), &file) == 0 && is_open_to_others(file)) {
    return Error{EPERM,
                 fmt::format("other users can read or change the key {}; run `chmod 600 {}`", path, shell_word(path))};
  }
  return std::string(key);
}

Result<void> create_key_file(const std::string& path) {
  std::string random(kShortestKey, 0);
  if (getentropy(random.data(), random.size()) != 0) return system_error("cannot get random bytes for a key");
  return create_file(path, to_hex(random) + "\n", 0600);
}

}  // namespace tailorfs
