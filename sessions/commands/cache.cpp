#include <fmt/format.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>

#include "sessions/commands/commands.h"
#include "sessions/commands/progress.h"
#include "sessions/commands/target.h"
#include "sessions/control/cache_jobs.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs::commands {
namespace {

constexpr size_t kLongestList = 32 * MiB;

using Paths = std::vector<std::string>;
// Paths from the top of the export, by the cache_dir of their client.
using Work = std::map<std::string, Paths>;

Result<Paths> all_paths(const PathOptions& options) {
  Paths paths = options.paths;
  if (options.list.empty()) return paths;
  const Result<std::string> list =
      options.list == "-" ? read_to_end(STDIN_FILENO, kLongestList) : read_file(options.list, kLongestList);
  if (!list) return list.error();
  if (list->find('\0') != std::string::npos) return Error{kWrongCall, "the list has NUL bytes; give one path a line"};
  for (const std::string_view line : split(*list, '\n')) paths.emplace_back(line);
  return paths;
}

Result<Work> work_in_mounts(const Paths& paths) {
  const MountTable mounts = MountTable::read();
  std::map<std::string, std::string> clients;  // By mount point.
  Work work;
  for (const std::string& given : paths) {
    const std::string path = mounts.resolve(given);
    const std::optional<Mount> mount = mounts.find(path);
    if (!mount) return Error{kWrongCall, fmt::format("{} is not in a tailorfs mount", path)};
    if (!clients.contains(mount->point)) {
      const Result<std::string> cache_dir = find_client(*mount);
      if (!cache_dir) return cache_dir.error();
      clients[mount->point] = *cache_dir;
    }
    work[clients[mount->point]].push_back(mount->path_in_export(path));
  }
  return work;
}

Result<Work> find_work(const PathOptions& options) {
  const Result<Paths> paths = all_paths(options);
  if (!paths) return paths.error();
  if (options.paths.empty()) {
    if (options.list.empty()) return Error{kWrongCall, "name a path in a mount, or a list with --from"};
    return work_in_mounts(*paths);
  }
  // Here any file of a mount may come first, so only --set makes it a session file.
  const MountTable mounts = MountTable::read();
  if (options.overrides.empty() && mounts.find(mounts.resolve(paths->front()))) return work_in_mounts(*paths);
  const Result<Target> target = Target::find({.path = paths->front(), .overrides = options.overrides});
  if (!target) return target.error();
  if (paths->size() == 1 && options.list.empty())
    return Error{kWrongCall, "name a path after the session file; / is the whole export"};
  Work work;
  for (const std::string& path : std::span(*paths).subspan(1)) {
    work[target->settings->client.cache_dir].push_back((std::filesystem::path("/") / path).lexically_normal());
  }
  return work;
}

Result<ControlConnection> reach_client(const std::string& cache_dir) {
  Result<ControlConnection> client = ControlConnection::open(cache_dir);
  if (client || client.error().code != ESRCH) return client;
  return Error{ESRCH, fmt::format("no client is running in {}; start one with `tailorfs mount`", cache_dir)};
}

}  // namespace

Result<void> warm(const PathOptions& options, bool metadata_only) {
  const Result<Work> work = find_work(options);
  if (!work) return work.error();
  const auto show = [on_terminal = isatty(STDERR_FILENO) != 0](std::string_view line) {
    if (on_terminal) redraw(line);
  };
  for (const auto& [cache_dir, paths] : *work) {
    Result<ControlConnection> client = reach_client(cache_dir);
    if (!client) return client.error();
    const Result<std::string> summary = ask_to_warm(*client, {own_credential(), paths, !metadata_only}, show);
    show("");
    if (!summary) return summary.error();
    fmt::print("{}\n", *summary);
  }
  return {};
}

Result<void> invalidate(const PathOptions& options) {
  const Result<Work> work = find_work(options);
  if (!work) return work.error();
  for (const auto& [cache_dir, paths] : *work) {
    Result<ControlConnection> client = reach_client(cache_dir);
    if (!client) return client.error();
    if (client->is_public()) return belongs_to_another(cache_dir);
    if (auto done = ask_to_invalidate(*client, paths); !done) return done;
  }
  return {};
}

}  // namespace tailorfs::commands
