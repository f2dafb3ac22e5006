#include "sessions/report/access_log.h"

#include <fcntl.h>
#include <fmt/chrono.h>
#include <sys/stat.h>

#include <cstring>

#include "common/base/plain_text.h"
#include "common/base/unique_fd.h"
#include "sessions/os/small_file.h"

namespace tailorfs {
namespace {

constexpr size_t kMostUnwritten = 4 * MiB;
constexpr Duration kWritePause = 100ms;

std::string utc_text(WallTime time) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
  const std::tm parts = fmt::gmtime(static_cast<std::time_t>(seconds.time_since_epoch().count()));
  return fmt::format("{:%Y-%m-%dT%H:%M:%S}.{:06}Z", parts, (time - seconds) / 1us);
}

// Tabs part the fields, and this lets none into a name. Scripts can undo it, since it doubles a backslash.
std::string as_field(std::string_view path) {
  std::string doubled;
  for (const char letter : path) doubled.append(letter == '\\' ? 2 : 1, letter);
  return one_line(doubled);
}

}  // namespace

Result<std::unique_ptr<AccessLog>> AccessLog::open(Runtime& runtime, const std::string& path, uint64_t largest) {
  auto opened = std::make_unique<AccessLog>(runtime, path, largest);
  if (const Result<void> writable = opened->append(""); !writable) return writable.error();
  return opened;
}

AccessLog::AccessLog(Runtime& runtime, std::string path, uint64_t largest)
    : runtime_(runtime), path_(std::move(path)), largest_(largest) {
  scope_.spawn(write_forever());
}

AccessLog::~AccessLog() {
  scope_.cancel();
  if (!lines_.empty()) std::ignore = append(take_lines());
}

void AccessLog::add(const AccessRecord& record) {
  if (lines_.size() > kMostUnwritten) {
    ++dropped_;
    return;
  }
  const char* outcome = record.status == Status::ok ? "ok" : strerrorname_np(to_errno(record.status));
  lines_ += fmt::format("{}\t{}\t{}\t{}\t{}\t{:.6f}", utc_text(runtime_.wall_time()), record.uid, record.operation,
                        outcome, record.bytes, to_seconds(record.time));
  for (const std::string& path : record.paths) lines_ += "\t" + as_field(path);
  lines_ += '\n';
  has_lines_.notify_all();
}

std::string AccessLog::take_lines() {
  if (dropped_ > 0) lines_ += fmt::format("# {} calls are left out\n", std::exchange(dropped_, 0));
  return std::exchange(lines_, {});
}

Task<void> AccessLog::write_forever() {
  while (true) {
    while (lines_.empty()) co_await has_lines_.wait();
    co_await runtime_.sleep(kWritePause);
    const std::string lines = take_lines();
    const auto write = [&] { return append(lines); };
    const Result<void> written = co_await runtime_.offload(write);
    if (written) trouble_.clear("the access log is written again");
    if (!written) trouble_.report(written.error().message);
  }
}

// The file is opened each time, so others may rotate it too.
Result<void> AccessLog::append(std::string_view lines) const {
  const std::string doing = "cannot write the access log " + path_;
  if (struct stat old{};
      lstat(path_.c_str(), &old) == 0 && S_ISREG(old.st_mode) && static_cast<uint64_t>(old.st_size) >= largest_) {
    if (rename(path_.c_str(), (path_ + ".1").c_str()) != 0) return system_error(doing);
  }
  const UniqueFd file(::open(path_.c_str(), O_WRONLY | O_CREAT | O_APPEND | O_NONBLOCK | O_CLOEXEC, 0600));
  if (!file) return system_error(doing);
  const Result<void> written = write_all(file.get(), lines);
  return written ? written : system_error(doing, written.error().code);
}

}  // namespace tailorfs
