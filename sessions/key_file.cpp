#include "sessions/key_file.h"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "common/bytes.h"
#include "common/log.h"
#include "sessions/small_file.h"
#include "sessions/text.h"

namespace tailorfs {
namespace {

constexpr size_t kShortestKey = 32;
constexpr size_t kLargestKeyFile = 64 * KiB;
constexpr mode_t kOpenToOthers = S_IRGRP | S_IWGRP | S_IROTH | S_IWOTH;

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
  // Not a refusal, because a container's secrets often have a mode that their user cannot change.
  if (struct stat file{}; stat(path.c_str(), &file) == 0 && (file.st_mode & kOpenToOthers) != 0) {
    log::warning("other users can read or change the key {}; run `chmod 600 {}`", path, shell_word(path));
  }
  return std::string(key);
}

Result<void> create_key_file(const std::string& path) {
  std::string random(kShortestKey, 0);
  if (getentropy(random.data(), random.size()) != 0) return system_error("cannot get random bytes for a key");
  return create_file(path, to_hex(random) + "\n", 0600);
}

}  // namespace tailorfs
