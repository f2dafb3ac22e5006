#include "sessions/commands/progress.h"

#include <fmt/format.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <cerrno>
#include <condition_variable>

#include "sessions/os/small_file.h"
#include "sessions/report/report_json.h"
#include "sessions/report/status_text.h"

namespace tailorfs {
namespace {

constexpr Duration kInterval = 250ms;

void show(const std::stop_token& stop, const std::string& cache_dir) {
  const bool on_terminal = isatty(STDERR_FILENO) != 0;
  std::mutex mutex;
  std::unique_lock lock(mutex);
  std::condition_variable_any pause;
  bool drawn = false;
  while (!pause.wait_for(lock, stop, kInterval, [&stop] { return stop.stop_requested(); })) {
    const Result<StatusReport> report = ask_for_status(cache_dir);
    const ClientReport* client = report ? report->client() : nullptr;
    if (client == nullptr || client->status.dirty_bytes == 0) continue;
    if (on_terminal) {
      redraw(describe_backlog(*client));
      drawn = true;
    } else if (!client->status.link.connected) {
      std::ignore = write_all(STDERR_FILENO, describe_backlog(*client) + "\n");
      return;
    }
  }
  if (drawn) redraw("");
}

}  // namespace

// A line that wrapped could not be drawn over.
void redraw(std::string_view line) {
  winsize size{};
  const size_t columns = ioctl(STDERR_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0 ? size.ws_col : 80;
  std::ignore = write_all(STDERR_FILENO, "\r" + std::string(line.substr(0, columns - 1)) + "\x1b[K");
}

DrainProgress::DrainProgress(std::string cache_dir) : thread_(show, std::move(cache_dir)) {}

Result<std::string> ask_to_drain(ControlConnection& client, const std::string& cache_dir, const char* request) {
  const DrainProgress progress(cache_dir);
  Result<std::string> answer = client.ask(request, Duration::zero());
  if (answer || answer.error().code != ESRCH) return answer;
  return Error{ESRCH, fmt::format("{}; `tailorfs flush FILE` sends what its journal in {} keeps",
                                  answer.error().message, cache_dir)};
}

}  // namespace tailorfs
