#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <string>
#include <string_view>

namespace tailorfs {

constexpr size_t KiB = 1024;
constexpr size_t MiB = 1024 * KiB;
constexpr size_t GiB = 1024 * MiB;

// A slice of a shared buffer. Copies and slices share the bytes, which nobody changes once they are shared.
class Bytes {
 public:
  Bytes() = default;
  explicit Bytes(std::string text);
  static Bytes uninitialized(size_t size);
  static Bytes zeros(size_t size);
  static Bytes copy_of(std::string_view text);

  const char* data() const { return data_.get(); }
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }
  std::string_view view() const { return {data(), size_}; }
  // For filling a new buffer.
  std::span<char> writable() { return {data_.get(), size_}; }
  // A range that passes the end is shortened.
  Bytes slice(size_t offset, size_t size = std::string_view::npos) const;

  bool operator==(const Bytes& other) const { return view() == other.view(); }

 private:
  std::shared_ptr<char> data_;
  size_t size_ = 0;
};

std::string to_hex(std::string_view bytes);

}  // namespace tailorfs
