#include "test/lab/files.h"

#include <fcntl.h>

#include <cstring>
#include <random>
#include <thread>

#include "common/base/bytes.h"
#include "common/base/unique_fd.h"
#include "test/lab/sandbox.h"

namespace tailorfs::lab {
namespace {

// What cat and cp move at a time.
constexpr size_t kPiece = 128 * KiB;

}  // namespace

std::string read_file(const std::string& path) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  check_call(file.get(), "opening " + path);
  std::string content;
  std::string piece(kPiece, '\0');
  while (const ssize_t count = read(file.get(), piece.data(), piece.size())) {
    check_call(count, "reading " + path);
    content.append(piece, 0, count);
  }
  return content;
}

void write_file(const std::string& path, std::string_view content) {
  UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666));
  check_call(file.get(), "creating " + path);
  while (!content.empty()) {
    const ssize_t count = write(file.get(), content.data(), std::min(content.size(), kPiece));
    check_call(count, "writing " + path);
    content.remove_prefix(count);
  }
  check_call(close(file.release()), "closing " + path);
}

std::string random_bytes(size_t size, uint64_t seed) {
  std::mt19937_64 generator(seed);
  std::string bytes(size, '\0');
  for (size_t at = 0; at < size; at += sizeof(uint64_t)) {
    const uint64_t word = generator();
    std::memcpy(&bytes[at], &word, std::min(sizeof(word), size - at));
  }
  return bytes;
}

void let_timestamps_age() { std::this_thread::sleep_for(120ms); }

}  // namespace tailorfs::lab
