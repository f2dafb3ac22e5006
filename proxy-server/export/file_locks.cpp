#include "proxy-server/export/file_locks.h"

namespace tailorfs {
namespace {

constexpr Duration kLongHold = 1s;

}  // namespace

Task<FileLocks::Held> FileLocks::shared(Caller caller, Handle file) {
  if (caller.priority == Priority::background) {
    if (const bool is_free = co_await comes_free(file); !is_free) co_return Held{Status::jukebox};
  }
  std::optional<Guard> guard = co_await Fence::pass(caller, locks_.shared(file));
  if (!guard) co_return Held{Fence::kStopped};
  Held held;
  held.guards.push_back(std::move(*guard));
  co_return held;
}

Task<FileLocks::Held> FileLocks::exclusive(Caller caller, std::vector<Handle> files) {
  std::optional<std::vector<Guard>> guards = co_await Fence::pass(caller, take_all(std::move(files)));
  if (!guards) co_return Held{Fence::kStopped};
  co_return Held{Status::ok, std::move(*guards)};
}

// In one order, so that no two callers wait for each other.
Task<std::vector<FileLocks::Guard>> FileLocks::take_all(std::vector<Handle> files) {
  std::ranges::sort(files);
  files.erase(std::unique(files.begin(), files.end()), files.end());
  // A long wait for a file comes first, while its directory is not locked yet.
  for (size_t i = 1; i < files.size(); ++i) std::ignore = co_await locks_.shared(files[i]);
  std::vector<Guard> guards;
  for (const Handle& file : files) {
    Guard guard = co_await locks_.exclusive(file);
    guards.push_back(std::move(guard));
  }
  co_return guards;
}

Task<bool> FileLocks::comes_free(Handle file) {
  if (!locks_.in_use(file)) co_return true;
  Guard guard;
  co_return co_await ends_before(assign(&guard, locks_.shared(file)), runtime_.sleep(kLongHold));
}

}  // namespace tailorfs
