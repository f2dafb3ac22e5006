#pragma once

#include <fmt/format.h>

#include <cstdint>
#include <string>
#include <string_view>

// One line a message, on standard error. Safe from any thread.
namespace tailorfs::log {

enum class Level : uint8_t { debug, info, warning, error, off };

void set_level(Level level);
bool enabled(Level level);
void write(Level level, std::string_view message);

template <class... Args>
void debug(fmt::format_string<Args...> format, Args&&... args) {
  if (enabled(Level::debug)) write(Level::debug, fmt::format(format, std::forward<Args>(args)...));
}
template <class... Args>
void info(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::info, fmt::format(format, std::forward<Args>(args)...));
}
template <class... Args>
void warning(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::warning, fmt::format(format, std::forward<Args>(args)...));
}
template <class... Args>
void error(fmt::format_string<Args...> format, Args&&... args) {
  write(Level::error, fmt::format(format, std::forward<Args>(args)...));
}

// A fault that lasts: it is logged when it starts or its cause changes, not each time that it is met.
class Trouble {
 public:
  void report(const std::string& message);
  // Logs `message` if there was a fault to end.
  void clear(std::string_view message);
  const std::string& current() const { return message_; }

 private:
  std::string message_;
};

}  // namespace tailorfs::log
