#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <type_traits>
#include <vector>

// The encoding of what we store on disk. Integers are big-endian at their full width, so that packed keys sort by
// value; strings and vectors follow a 32-bit count. A struct takes part by listing its members:
//
//   static auto fields(auto& self) { return std::tie(self.size, self.name); }
//
// Changing such a list changes a storage format.
namespace tailorfs {

class Packer {
 public:
  template <class T>
  void add(const T& value) {
    if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
      std::array<char, sizeof(T)> bytes{};
      for (size_t i = 0; i < sizeof(T); ++i) {
        bytes[i] = static_cast<char>(static_cast<uint64_t>(value) >> (8 * (sizeof(T) - 1 - i)));
      }
      text_.append(bytes.data(), bytes.size());
    } else if constexpr (requires { value.time_since_epoch(); }) {
      add(value.time_since_epoch().count());
    } else if constexpr (requires { value.view(); }) {
      add(value.view());
    } else if constexpr (std::is_convertible_v<T, std::string_view>) {
      add(static_cast<uint32_t>(value.size()));
      text_ += value;
    } else if constexpr (requires { value.has_value(); }) {
      add(value.has_value());
      if (value) add(*value);
    } else if constexpr (requires { value.begin(); }) {
      if constexpr (requires { value.capacity(); }) add(static_cast<uint32_t>(value.size()));
      for (const auto& element : value) add(element);
    } else {
      std::apply([&](const auto&... members) { (add(members), ...); }, T::fields(value));
    }
  }

  std::string take() { return std::move(text_); }

 private:
  std::string text_;
};

class Unpacker {
 public:
  explicit Unpacker(std::string_view text) : rest_(text) {}

  template <class T>
  void read(T& value) {
    if constexpr (std::is_integral_v<T> || std::is_enum_v<T>) {
      uint64_t number = 0;
      for (const char byte : take(sizeof(T))) number = number << 8 | static_cast<unsigned char>(byte);
      value = static_cast<T>(number);
    } else if constexpr (requires { value.time_since_epoch(); }) {
      value = T(typename T::duration(next<typename T::rep>()));
    } else if constexpr (requires { value.view(); }) {
      value = T::copy_of(take(next<uint32_t>()));
    } else if constexpr (std::is_convertible_v<T, std::string_view>) {
      value = take(next<uint32_t>());
    } else if constexpr (requires { value.has_value(); }) {
      value.reset();
      if (next<bool>()) read(value.emplace(typename T::value_type()));
    } else if constexpr (requires { value.capacity(); }) {
      value.clear();
      for (auto count = next<uint32_t>(); count > 0 && ok_; --count) read(value.emplace_back());
    } else if constexpr (requires { value.begin(); }) {
      for (auto& element : value) read(element);
    } else {
      std::apply([&](auto&... members) { (read(members), ...); }, T::fields(value));
    }
  }

  template <class T>
  T next() {
    T value{};
    read(value);
    return value;
  }

  bool ok() const { return ok_; }
  std::string_view rest() const { return rest_; }

 private:
  std::string_view take(size_t size) {
    ok_ = ok_ && size <= rest_.size();
    if (!ok_) return {};
    const std::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(size);
    return taken;
  }

  std::string_view rest_;
  bool ok_ = true;
};

template <class... T>
std::string pack(const T&... values) {
  Packer packer;
  (packer.add(values), ...);
  return packer.take();
}

// Nothing, unless `text` is exactly one T.
template <class T>
std::optional<T> unpack(std::string_view text) {
  Unpacker unpacker(text);
  // To clang, a nested class with default members is not constructible in place.
  std::optional<T> value = T();
  unpacker.read(*value);
  if (!unpacker.ok() || !unpacker.rest().empty()) value.reset();
  return value;
}

}  // namespace tailorfs
