#include <fmt/format.h>
#include <fmt/ranges.h>

#include <cerrno>
#include <filesystem>

#include "sessions/cache/conflict_folder.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/commands/commands.h"
#include "sessions/commands/target.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"
#include "sessions/report/report_json.h"

namespace tailorfs::commands {
namespace {

namespace fs = std::filesystem;

constexpr size_t kRangesShown = 8;

Result<std::vector<std::string>> find_cache_dirs(const SessionSource& source) {
  const Result<Target> target = Target::find(source);
  if (!target) return target.error();
  if (target->settings) return used_cache_dirs(*target->settings);
  if (const auto noted = cache_dir_of(*target->mount)) return std::vector{*noted};
  const Result<std::string> running = target->cache_dir();
  if (!running) return running.error();
  return std::vector{*running};
}

Result<std::vector<Conflict>> conflicts_in(const std::vector<std::string>& cache_dirs) {
  std::vector<Conflict> all;
  for (const std::string& cache_dir : cache_dirs) {
    const Result<std::vector<Conflict>> some = ConflictFolder(cache_dir).list();
    if (!some) return some;
    all.insert(all.end(), some->begin(), some->end());
  }
  std::ranges::sort(all, {}, &Conflict::name);
  return all;
}

Result<Conflict> find_conflict(const std::vector<std::string>& cache_dirs, const std::string& name) {
  Result<Conflict> found = ConflictFolder(cache_dirs.front()).find(name);
  for (const std::string& cache_dir : std::span(cache_dirs).subspan(1)) {
    Result<Conflict> further = ConflictFolder(cache_dir).find(name);
    if (further && found) return Error{EEXIST, fmt::format("two conflicts are named '{}'; give the copy's path", name)};
    if (further) found = std::move(further);
  }
  return found;
}

std::string describe_holes(const Conflict& conflict) {
  const std::span shown(conflict.missing.data(), std::min(conflict.missing.size(), kRangesShown));
  return fmt::format("bytes {}{} were not cached or were damaged, and read as zeros", fmt::join(shown, ", "),
                     shown.size() < conflict.missing.size() ? " and more (see --json)" : "");
}

Result<void> list_conflicts(const std::vector<std::string>& cache_dirs, bool json) {
  Result<std::vector<Conflict>> all = conflicts_in(cache_dirs);
  if (!all) return all.error();
  for (Conflict& conflict : *all) conflict.name = one_line(conflict.name);  // JSON cannot carry every byte.
  if (json || all->empty()) {
    fmt::print("{}", json ? conflicts_json(*all) : "There are no conflicts.\n");
    return {};
  }
  for (const Conflict& conflict : *all) {
    fmt::print("{}\n  file     {}\n  cause    {}\n  copy     {} ({})\n", conflict.name,
               conflict.path.empty() ? "unknown" : one_line(conflict.path), one_line(conflict.reason),
               one_line(conflict.copy), conflict.size ? format_size(*conflict.size) : "gone");
    if (!conflict.missing.empty()) fmt::print("  missing  {}\n", describe_holes(conflict));
    fmt::print("\n");
  }
  fmt::print("Settle each with --move NAME --to PATH, or with --drop NAME. Until then, `tailorfs flush` fails.\n");
  return {};
}

Result<void> move(const Conflict& conflict, fs::path destination) {
  if (std::error_code ignored; fs::is_directory(destination, ignored))
    destination /= conflict.path.empty() ? fs::path(conflict.name) : fs::path(conflict.path).filename();
  if (auto moved = move_conflict(conflict, destination); !moved) return moved;
  fmt::print("Moved {} to {}.\n", one_line(conflict.name), one_line(destination.string()));
  if (!conflict.missing.empty()) fmt::print("It is incomplete: {}.\n", describe_holes(conflict));
  return {};
}

}  // namespace

Result<void> conflicts(const SessionSource& target, const ConflictOptions& options) {
  const Result<std::vector<std::string>> cache_dirs = find_cache_dirs(target);
  if (!cache_dirs) return cache_dirs.error();
  if (cache_dirs->size() == 1) {
    if (Result<void> exists = check_cache_exists(cache_dirs->front()); !exists) return exists;
  }
  if (options.drop.empty() && options.move.empty()) return list_conflicts(*cache_dirs, options.json);

  const Result<Conflict> conflict = find_conflict(*cache_dirs, options.drop.empty() ? options.move : options.drop);
  if (!conflict) return conflict.error();
  if (options.drop.empty()) return move(*conflict, options.to);
  if (auto dropped = drop_conflict(*conflict); !dropped) return dropped;
  fmt::print("Dropped {}.\n", one_line(conflict->name));
  return {};
}

}  // namespace tailorfs::commands
