#include "common/base/bytes.h"

#include <algorithm>

namespace tailorfs {
namespace {

constexpr size_t kPageSize = 4 * KiB;
constexpr size_t kWorthAligning = 128 * KiB;

}  // namespace

Bytes::Bytes(std::string text) : size_(text.size()) {
  const auto owner = std::make_shared<std::string>(std::move(text));
  data_ = std::shared_ptr<char>(owner, owner->data());
}

Bytes Bytes::uninitialized(size_t size) {
  // The kernel copies between its pages and ours fastest at equal offsets. On AMD's Zen 3, one that is 16 bytes off
  // makes it five times slower.
  const size_t alignment = size < kWorthAligning ? 1 : kPageSize;
  size_t room = size + alignment;
  const auto owner = std::make_shared_for_overwrite<char[]>(room);
  void* start = owner.get();
  Bytes bytes;
  bytes.data_ = std::shared_ptr<char>(owner, static_cast<char*>(std::align(alignment, size, start, room)));
  bytes.size_ = size;
  return bytes;
}

Bytes Bytes::zeros(size_t size) {
  Bytes bytes = uninitialized(size);
  std::fill_n(bytes.data_.get(), size, 0);
  return bytes;
}

Bytes Bytes::copy_of(std::string_view text) {
  Bytes bytes = uninitialized(text.size());
  text.copy(bytes.data_.get(), text.size());
  return bytes;
}

Bytes Bytes::slice(size_t offset, size_t size) const {
  offset = std::min(offset, size_);
  Bytes part;
  part.data_ = std::shared_ptr<char>(data_, data_.get() + offset);
  part.size_ = std::min(size, size_ - offset);
  return part;
}

std::string to_hex(std::string_view bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string hex;
  for (const char byte : bytes) {
    hex += kDigits[static_cast<unsigned char>(byte) >> 4];
    hex += kDigits[static_cast<unsigned char>(byte) & 15];
  }
  return hex;
}

}  // namespace tailorfs
