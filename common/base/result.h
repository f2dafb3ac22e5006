#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "common/base/check.h"

namespace tailorfs {

struct Error {
  int code = 0;         // An errno value, for programs.
  std::string message;  // One line, for people.
};

// "`doing`: <what `code` means>".
Error system_error(std::string_view doing, int code);
// The same for the current errno.
Error system_error(std::string_view doing);

template <class T>
class [[nodiscard]] Result {
 public:
  Result(T value) : value_(std::move(value)) {}
  Result(Error error) : error_(std::move(error)) {}

  explicit operator bool() const { return value_.has_value(); }
  T& operator*() { return *pointer(*this); }
  const T& operator*() const { return *pointer(*this); }
  T* operator->() { return pointer(*this); }
  const T* operator->() const { return pointer(*this); }
  const Error& error() const { return error_; }

 private:
  static auto* pointer(auto& self) {
    if (!self.value_) fail_check(self.error_.message.c_str(), std::source_location::current());
    return &*self.value_;
  }

  std::optional<T> value_;
  Error error_;
};

template <>
class [[nodiscard]] Result<void> {
 public:
  Result() = default;
  Result(Error error) : failed_(true), error_(std::move(error)) {}

  explicit operator bool() const { return !failed_; }
  const Error& error() const { return error_; }

 private:
  bool failed_ = false;
  Error error_;
};

}  // namespace tailorfs
