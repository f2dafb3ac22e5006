#include "common/base/log.h"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_sinks.h>

#include <array>
#include <atomic>

#include "common/base/log_sink.h"
#include "common/base/plain_text.h"

namespace tailorfs::log {
namespace {

std::atomic<Sink> diversion = nullptr;

spdlog::logger& logger() {
  static spdlog::logger instance = [] {
    spdlog::logger made("tailorfs", std::make_shared<spdlog::sinks::stderr_sink_mt>());
    made.set_pattern("%Y-%m-%d %H:%M:%S.%e %l: %v");
    return made;
  }();
  return instance;
}

spdlog::level::level_enum convert(Level level) {
  using namespace spdlog::level;
  constexpr std::array levels{spdlog::level::debug, spdlog::level::info, warn, err, off};
  return levels.at(static_cast<size_t>(level));
}

}  // namespace

void set_level(Level level) { logger().set_level(convert(level)); }
void divert(Sink sink) { diversion = sink; }
bool enabled(Level level) { return diversion == nullptr ? logger().should_log(convert(level)) : level >= Level::info; }

void write(Level level, std::string_view message) {
  if (const Sink sink = diversion) return sink(level, one_line(message));
  logger().log(convert(level), one_line(message));
}

void Trouble::report(const std::string& message) {
  if (message != message_) write(Level::warning, message);
  message_ = message;
}

void Trouble::clear(std::string_view message) {
  if (!message_.empty()) write(Level::info, message);
  message_.clear();
}

}  // namespace tailorfs::log
