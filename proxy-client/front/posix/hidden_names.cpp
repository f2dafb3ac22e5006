#include "proxy-client/front/posix/hidden_names.h"

#include <algorithm>

#include "common/base/log.h"

namespace tailorfs {
namespace {

// How long after a close its release may reach us.
constexpr Duration kReleaseDelay = 200ms;

}  // namespace

Task<Status> HiddenNames::hide(Caller caller, RemoveArgs args, Handle victim) {
  const Name hidden = new_name(caller, args.directory);
  const RenameArgs rename{args.directory, args.name, args.directory, hidden.entry.name};
  const RenameReply renamed = co_await files_.call(caller, rename);
  if (renamed.ok()) hidden_.emplace(victim, hidden);
  co_return renamed.status;
}

Task<Status> HiddenNames::replace(Caller caller, RenameArgs args, Handle victim) {
  const Handle directory = args.to_directory;
  const Name hidden = new_name(caller, directory);
  // A second link keeps the replacement atomic. Only where the origin refuses one is the name missing for a moment.
  const LinkArgs second_link{victim, directory, hidden.entry.name};
  const LinkReply linked = co_await files_.call(caller, second_link);
  bool moved_aside = false;
  if (!linked.ok() && linked.status != Status::stale) {
    const RenameArgs aside{directory, args.to_name, directory, hidden.entry.name};
    const RenameReply hid = co_await files_.call(caller, aside);
    if (!hid.ok() && hid.status != Status::no_entry) co_return hid.status;
    moved_aside = hid.ok();
  }

  const RenameReply renamed = co_await files_.call(caller, args);
  if (renamed.ok()) {
    if (linked.ok() || moved_aside) hidden_.emplace(victim, hidden);
  } else if (linked.ok()) {
    co_await remove_name(hidden);
  } else if (moved_aside) {
    const RenameArgs restore{directory, hidden.entry.name, directory, args.to_name};
    const RenameReply restored = co_await files_.call(caller, restore);
    if (!restored.ok()) {
      log::error("{} is left under the name {}: {}", args.to_name, hidden.entry.name, describe(restored.status));
    }
  }
  co_return renamed.status;
}

bool HiddenNames::is_name_of(const Handle& file, const Handle& directory, const std::string& name) const {
  const auto found = hidden_.find(file);
  return found != hidden_.end() && found->second.entry.directory == directory && found->second.entry.name == name;
}

HiddenNames::Name HiddenNames::new_name(const Caller& caller, const Handle& directory) {
  return {caller, {.directory = directory, .name = fmt::format(".nfs{:016x}", runtime_.random())}};
}

Task<void> HiddenNames::remove_name(Name hidden) {
  const RemoveReply removed = co_await files_.call(hidden.remover, hidden.entry);
  if (!removed.ok() && removed.status != Status::no_entry && removed.status != Status::stale) {
    log::warning("cannot remove {}, which stood for a deleted file: {}", hidden.entry.name, describe(removed.status));
  }
}

Task<bool> HiddenNames::remove(Handle file) {
  const auto hidden = hidden_.find(file);
  if (hidden == hidden_.end()) co_return false;
  co_await remove_name(hidden->second);
  hidden_.erase(file);
  removed_.notify_all();
  co_return true;
}

Task<void> HiddenNames::tidied(Handle directory) {
  if (!hidden_.empty()) co_await files_.within_limit(outwait_leaving(directory));
}

Task<void> HiddenNames::outwait_leaving(Handle directory) {
  const auto is_leaving = [&](const auto& entry) {
    return entry.second.entry.directory == directory && !has_opens_(entry.first);
  };
  // The limit covers a file that is opened again, and so never retired.
  while (std::ranges::any_of(hidden_, is_leaving)) co_await runtime_.wait_for(removed_, kReleaseDelay);
}

Task<void> HiddenNames::await_late_releases(Handle directory) {
  const auto is_inside = [&](const auto& entry) { return entry.second.entry.directory == directory; };
  const Instant limit = runtime_.now() + kReleaseDelay;
  while (std::ranges::any_of(hidden_, is_inside) && runtime_.now() < limit) {
    co_await runtime_.wait_for(removed_, limit - runtime_.now());
  }
  co_await tidied(directory);
}

}  // namespace tailorfs
