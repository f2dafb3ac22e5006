// The part of OpenFiles that keeps a file alive after its name has gone: NFS's "silly rename".

#include <algorithm>
#include <cerrno>

#include "common/base/log.h"
#include "proxy-client/front/posix/open_files.h"

namespace tailorfs {
namespace {

// How long after a close its release may reach us.
constexpr Duration kReleaseDelay = 200ms;

}  // namespace

Task<Errno> OpenFiles::remove(Caller caller, RemoveArgs args, Handle victim) {
  if (args.is_directory) co_await await_late_releases(victim);
  KeyedLocks<Handle>::Guard guard;
  if (!victim.empty()) guard = co_await locks_.exclusive(victim);
  if (is_hidden_name(victim, args.directory, args.name)) co_return EBUSY;

  if (!needs_hiding(victim)) {
    const RemoveReply removed = co_await files_.call(caller, args);
    co_return to_errno(removed.status);
  }
  const HiddenName hidden = new_hidden_name(caller, args.directory);
  const RenameArgs hide{args.directory, args.name, args.directory, hidden.name.name};
  const RenameReply renamed = co_await files_.call(caller, hide);
  if (renamed.ok()) hidden_.emplace(victim, hidden);
  co_return to_errno(renamed.status);
}

Task<Errno> OpenFiles::rename(Caller caller, RenameArgs args, Handle moved, Handle victim) {
  caller.errors_seen = errors_.sample(moved);
  if (const Errno error = co_await committed(moved)) co_return error;
  // The origin must never hold an empty file where a whole one was.
  if (const Errno error = to_errno(co_await store_copies(victim.empty() ? Handle() : moved))) co_return error;
  co_await await_late_releases(victim);
  KeyedLocks<Handle>::Guard guard;
  if (!victim.empty()) guard = co_await locks_.exclusive(victim);
  if (is_hidden_name(moved, args.from_directory, args.from_name) ||
      is_hidden_name(victim, args.to_directory, args.to_name)) {
    co_return EBUSY;
  }
  if (victim != moved && needs_hiding(victim)) co_return to_errno(co_await replace_open_file(caller, args, victim));
  const RenameReply renamed = co_await files_.call(caller, args);
  co_return to_errno(renamed.status);
}

Task<Status> OpenFiles::replace_open_file(Caller caller, RenameArgs args, Handle victim) {
  const Handle directory = args.to_directory;
  const HiddenName hidden = new_hidden_name(caller, directory);
  // A second link keeps the replacement atomic. Only where the origin refuses one is the name missing for a moment.
  const LinkArgs second_link{victim, directory, hidden.name.name};
  const LinkReply linked = co_await files_.call(caller, second_link);
  bool moved_aside = false;
  if (!linked.ok() && linked.status != Status::stale) {
    const RenameArgs hide{directory, args.to_name, directory, hidden.name.name};
    const RenameReply hid = co_await files_.call(caller, hide);
    if (!hid.ok() && hid.status != Status::no_entry) co_return hid.status;
    moved_aside = hid.ok();
  }

  const RenameReply renamed = co_await files_.call(caller, args);
  if (renamed.ok()) {
    if (linked.ok() || moved_aside) hidden_.emplace(victim, hidden);
  } else if (linked.ok()) {
    co_await remove_hidden(hidden);
  } else if (moved_aside) {
    const RenameArgs restore{directory, hidden.name.name, directory, args.to_name};
    const RenameReply restored = co_await files_.call(caller, restore);
    if (!restored.ok()) {
      log::error("{} is left under the name {}: {}", args.to_name, hidden.name.name, describe(restored.status));
    }
  }
  co_return renamed.status;
}

// A file that is released but not retired counts too, since it may have writes left.
bool OpenFiles::needs_hiding(const Handle& file) const { return open_.contains(file) && !hidden_.contains(file); }

bool OpenFiles::is_hidden_name(const Handle& file, const Handle& directory, const std::string& name) const {
  const auto found = hidden_.find(file);
  return found != hidden_.end() && found->second.name.directory == directory && found->second.name.name == name;
}

OpenFiles::HiddenName OpenFiles::new_hidden_name(const Caller& caller, const Handle& directory) {
  return {caller, {.directory = directory, .name = fmt::format(".nfs{:016x}", runtime_.random())}};
}

Task<void> OpenFiles::remove_hidden(HiddenName hidden) {
  const RemoveReply removed = co_await files_.call(hidden.remover, hidden.name);
  if (!removed.ok() && removed.status != Status::no_entry && removed.status != Status::stale) {
    log::warning("cannot remove {}, which stood for a deleted file: {}", hidden.name.name, describe(removed.status));
  }
}

// Says whether a hidden name has gone.
Task<bool> OpenFiles::remove_if_unused(Handle file) {
  if (!hidden_.contains(file)) co_return false;
  const auto guard = co_await locks_.exclusive(file);
  const auto hidden = hidden_.find(file);
  if (hidden == hidden_.end() || !open_.at(file)->opens.empty()) co_return false;
  co_await remove_hidden(hidden->second);
  hidden_.erase(file);
  co_return true;
}

Task<bool> OpenFiles::outwait_removal(Handle file) {
  if (!locks_.in_use(file)) co_return false;
  const auto guard = co_await locks_.shared(file);
  co_return true;
}

Task<void> OpenFiles::tidied(Handle directory) {
  if (!hidden_.empty()) co_await files_.within_limit(outwait_leaving(directory));
}

Task<void> OpenFiles::outwait_leaving(Handle directory) {
  const auto is_leaving = [&](const auto& entry) {
    return entry.second.name.directory == directory && open_.at(entry.first)->opens.empty();
  };
  // The limit covers a file that is opened again, and so never retired.
  while (std::ranges::any_of(hidden_, is_leaving)) co_await runtime_.wait_for(retired_, kReleaseDelay);
}

Task<void> OpenFiles::await_late_releases(Handle directory) {
  const auto is_inside = [&](const auto& entry) { return entry.second.name.directory == directory; };
  const Instant limit = runtime_.now() + kReleaseDelay;
  while (std::ranges::any_of(hidden_, is_inside) && runtime_.now() < limit) {
    co_await runtime_.wait_for(retired_, limit - runtime_.now());
  }
  co_await tidied(directory);
}

}  // namespace tailorfs
