#include "proxy-server/export/listings.h"

#include "proxy-server/export/intents.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr size_t kParallelLooks = 32;
constexpr int kRestarts = 8;
// This also ends a listing whose cookies run in a circle.
constexpr size_t kMostNamesListed = 4'000'000;

}  // namespace

Task<ReaddirReply> Listings::list(Caller caller, ReaddirArgs args) {
  ReaddirReply reply;
  {
    const FileLocks::Held held = co_await inspector_.locks().shared(caller, args.directory);
    if (!held) co_return failure<ReaddirReply>(held.status);
    Inspector::AttrResult sight = co_await inspector_.look(caller, args.directory);
    if (!sight.attributes) co_return failure<ReaddirReply>(sight.status);
    const auto whole = co_await snapshot(caller, args.directory, &sight);
    reply.status = whole->status;
    reply.attributes = sight.attributes;
    if (!reply.ok()) co_return reply;

    ListingBudget budget(args);
    auto next = std::ranges::upper_bound(whole->names, args.cookie, {}, &Name::cookie);
    for (; next != whole->names.end(); ++next) {
      if (!budget.take(next->name, next->handle.empty() ? Handle::kMaxSize : next->handle.size())) break;
      DirectoryEntry& entry = reply.entries.emplace_back(DirectoryEntry{next->name, next->file_id, next->cookie});
      if (args.plus && !next->handle.empty()) entry.file = Handle::copy_of(next->handle);
    }
    reply.eof = next == whole->names.end();
    if (reply.entries.empty() && !reply.eof) reply.status = Status::too_small;
  }
  if (!args.plus) co_return reply;

  size_t next = 0;
  Subtasks looks;
  for (size_t i = 0; i < kParallelLooks; ++i) looks.spawn(describe_entries(caller, args.directory, &reply, &next));
  co_await looks.join();
  co_return reply;
}

Task<void> Listings::describe_entries(Caller caller, Handle directory, ReaddirReply* reply, size_t* next) {
  const bool may_look_up = (reply->attributes->access.value_or(may::lookup) & may::lookup) != 0;
  while (*next < reply->entries.size()) {
    DirectoryEntry& entry = reply->entries[(*next)++];
    if (!may_look_up || is_dot_or_dot_dot(entry.name)) {
      entry.file.reset();
      continue;
    }
    if (!entry.file) {
      Place place{directory, entry.name};
      co_await find_file(origin_, caller, &place);
      if (!place.file || inspector_.changed_since(directory, reply->attributes->seen)) continue;
      entry.file = place.file;
    }
    if (const bool is_free = co_await inspector_.locks().comes_free(*entry.file); !is_free) continue;
    const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, *entry.file);
    entry.attributes = sight.attributes;
    if (entry.attributes) entry.file_id = entry.attributes->file_id;
  }
}

Task<std::shared_ptr<const Listings::Snapshot>> Listings::snapshot(Caller caller, Handle directory,
                                                                   Inspector::AttrResult* sight) {
  const std::string key = pack(directory, caller.credential);
  Kept* kept = snapshots_.renew(key);
  if (kept != nullptr && bring_up_to_date(directory, *kept, *sight->attributes)) {
    const size_t weight = kept->snapshot->names.size() + 1;
    co_return snapshots_.put(key, Kept(*kept), weight).snapshot;
  }
  Snapshot names = co_await read_whole(caller, directory);
  const auto whole = std::make_shared<Snapshot>(std::move(names));
  if (whole->status != Status::ok) co_return whole;
  co_await inspector_.confirm(caller, directory, sight, std::nullopt);
  snapshots_.put(key, {sight->attributes->version, sight->attributes->ctime, whole}, whole->names.size() + 1);
  if (whole->names.size() >= link::kLargeFolder) changes_.watch(directory);
  co_return whole;
}

bool Listings::bring_up_to_date(const Handle& directory, Kept& kept, const Attributes& now) {
  if (kept.version == now.version && kept.ctime == now.ctime) return true;
  if ((now.access.value_or(0) & may::read) == 0) return false;
  auto edits = changes_.between(directory, kept.version, now.version);
  if (!edits) return false;

  std::vector<Name>& names = kept.snapshot->names;
  for (const link::NameEdit& edit : *edits) {
    const uint64_t position = name_position(edit.name);
    auto old = std::ranges::lower_bound(names, position, {}, &Name::cookie);
    for (; old != names.end() && position_of_cookie(old->cookie) == position; ++old) {
      if (old->name == edit.name) old->name.clear();
    }
  }
  std::erase_if(names, [](const Name& name) { return name.name.empty(); });
  const size_t unchanged = names.size();
  for (link::NameEdit& edit : *edits) {
    if (edit.file)
      names.push_back({name_position(edit.name), edit.file_id, std::move(edit.name), std::string(edit.file->view())});
  }
  put_in_order(names, unchanged);
  kept.version = now.version;
  kept.ctime = now.ctime;
  return true;
}

// The first `sorted` names are in order already. The others have their positions as their cookies.
void Listings::put_in_order(std::vector<Name>& names, size_t sorted) {
  const auto order = [](const Name& name) {
    return std::pair(position_of_cookie(name.cookie), std::string_view(name.name));
  };
  const auto rest = names.begin() + static_cast<ssize_t>(sorted);
  std::ranges::sort(rest, names.end(), {}, order);
  std::ranges::inplace_merge(names, rest, {}, order);
  names.erase(std::ranges::unique(names, {}, order).begin(), names.end());
  uint64_t previous = 0;
  for (Name& name : names) previous = name.cookie = next_cookie(previous, position_of_cookie(name.cookie));
}

Task<Listings::Snapshot> Listings::read_whole(Caller caller, Handle directory) {
  Snapshot whole;
  ReaddirArgs args{.directory = directory, .plus = true};
  size_t listed = 0;
  for (int restarts = 0;;) {
    ReaddirReply page = co_await origin_.call(caller, args);
    const bool refuses_plus = args.plus && (page.status == Status::not_supported || page.status == Status::access);
    if ((refuses_plus || page.status == Status::bad_cookie) && ++restarts < kRestarts) {
      args = {.directory = directory, .plus = args.plus && !refuses_plus};
      whole.names.clear();
      listed = 0;
      continue;
    }
    if (!page.ok()) co_return Snapshot{page.status == Status::bad_cookie ? Status::io : page.status};
    listed += page.entries.size();
    if (listed > kMostNamesListed) {
      log::warning("cannot list a directory with more than {} names; its files can still be opened", kMostNamesListed);
      co_return Snapshot{Status::file_too_big};
    }
    for (DirectoryEntry& entry : page.entries) {
      if (check_name(entry.name) != Status::ok) continue;
      const std::string handle(entry.file.value_or(Handle()).view());
      whole.names.push_back({name_position(entry.name), entry.file_id, std::move(entry.name), handle});
    }
    if (page.eof) break;
    if (page.entries.empty() || page.entries.back().cookie == args.cookie) co_return Snapshot{Status::io};
    args.cookie = page.entries.back().cookie;
    args.verifier = page.verifier;
  }

  put_in_order(whole.names, 0);
  co_return whole;
}

}  // namespace tailorfs
