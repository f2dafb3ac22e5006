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
  const Kept* kept = snapshots_.renew(key);
  if (kept != nullptr && kept->version == sight->attributes->version && kept->ctime == sight->attributes->ctime)
    co_return kept->snapshot;
  Snapshot names = co_await read_whole(caller, directory);
  const auto whole = std::make_shared<const Snapshot>(std::move(names));
  if (whole->status != Status::ok) co_return whole;
  co_await inspector_.confirm(caller, directory, sight, std::nullopt);
  snapshots_.put(key, {sight->attributes->version, sight->attributes->ctime, whole}, whole->names.size() + 1);
  co_return whole;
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

  const auto order = [](const Name& name) { return std::tie(name.cookie, name.name); };
  std::ranges::sort(whole.names, {}, order);
  whole.names.erase(std::ranges::unique(whole.names, {}, order).begin(), whole.names.end());
  uint64_t previous = 0;
  for (Name& name : whole.names) previous = name.cookie = next_cookie(previous, name.cookie);
  co_return whole;
}

}  // namespace tailorfs
