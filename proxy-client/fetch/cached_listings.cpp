#include "proxy-client/fetch/cached_listings.h"

#include "common/async/scope.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr size_t kNamesPerScan = 128;
constexpr size_t kNamesRepairedAtOnce = 4096;
constexpr size_t kNamesForEachDoubt = 16;

}  // namespace

void CachedListings::begin(const ReaddirArgs& args) {
  if (args.cookie == 0) being_listed_.erase(args.directory);
}

void CachedListings::note_answer(const Handle& folder, const std::optional<Attributes>& attributes) {
  const Node* node = parts_.metadata.find(folder);
  if (node != nullptr && attributes && node->has_many_names() && node->attributes.version == attributes->version)
    being_listed_.put(folder);
}

// The folder, if the caller may list it and the cache has the start of that page, trusted or not.
const Node* CachedListings::covering(const Caller& caller, const ReaddirArgs& args) {
  const Node* folder = parts_.metadata.find(args.directory);
  if (folder == nullptr || folder->listed_to <= args.cookie) return nullptr;
  return (folder->access_of(caller.credential).value_or(0) & may::read) != 0 ? folder : nullptr;
}

bool CachedListings::is_trusted(const Handle& folder) {
  const Node* node = parts_.readable(folder);
  return node != nullptr && MetadataCache::is_undisputed(*node);
}

std::optional<ReaddirReply> CachedListings::page(const Caller& caller, const ReaddirArgs& args) {
  const bool trusted = is_trusted(args.directory);
  if (!trusted && (args.cookie == 0 || !being_listed_.contains(args.directory))) return std::nullopt;
  std::optional<ReaddirReply> reply = fill(caller, args, {});
  if (reply && trusted && !reply->eof) note_answer(args.directory, reply->attributes);
  if (reply && !trusted) reply->attributes.reset();
  return reply;
}

std::optional<ReaddirReply> CachedListings::fill(const Caller& caller, const ReaddirArgs& args, const Asked& asked) {
  const Node* directory = covering(caller, args);
  if (directory == nullptr) return std::nullopt;
  const uint64_t listed_to = directory->listed_to;
  const bool describes = args.plus && (directory->access_of(caller.credential).value_or(0) & may::lookup) != 0;
  ReaddirReply reply{{{}, directory->attributes}};
  ListingBudget budget(args);
  bool lacks_attributes = false;

  uint64_t cookie = 0;
  // Says whether to go on.
  const auto add = [&](const MetadataCache::Name& name) {
    if (!name.is_listed()) return true;
    cookie = next_cookie(cookie, name_position(name.name));
    if (cookie <= args.cookie) return true;
    if (cookie > listed_to || !budget.take(name.name, name.file.value_or(Handle()).view().size())) return false;
    DirectoryEntry& entry = reply.entries.emplace_back(DirectoryEntry{name.name, name.file_id, cookie});
    if (!describes || is_dot_or_dot_dot(name.name)) return true;
    entry.file = name.file;
    if (const Node* file = name.file ? parts_.readable(*name.file) : nullptr) {
      entry.attributes = file->attributes;
    } else if (const auto answer = asked.find(name.file.value_or(Handle())); answer != asked.end()) {
      entry.attributes = answer->second.attributes;
    }
    // NFS allows leaving them out, but each would cost a call of its own, and not every client makes it.
    lacks_attributes = !entry.attributes && !parts_.is_offline();
    return !lacks_attributes;
  };
  auto names = parts_.metadata.names_from(args.directory, position_of_cookie(args.cookie), "", kNamesPerScan);
  while (std::ranges::all_of(names, add)) {
    if (names.size() < kNamesPerScan) {
      reply.eof = listed_to == Node::kWhole;
      break;
    }
    const std::string& last = names.back().name;
    names = parts_.metadata.names_from(args.directory, name_position(last), last + '\0', kNamesPerScan);
  }
  if ((reply.entries.empty() && !reply.eof) || lacks_attributes) return std::nullopt;
  return reply;
}

// The files of this page and of some that follow whose attributes are not trusted. Nothing if they are many.
std::optional<std::vector<Handle>> CachedListings::few_in_doubt(const ReaddirArgs& args) {
  std::vector<Handle> files;
  if (!args.plus) return files;
  const auto names =
      parts_.metadata.names_from(args.directory, position_of_cookie(args.cookie), "", kNamesRepairedAtOnce);
  for (const MetadataCache::Name& name : names) {
    if (!name.is_listed() || is_dot_or_dot_dot(name.name)) continue;
    if (!name.file) return std::nullopt;
    if (parts_.readable(*name.file) == nullptr) files.push_back(*name.file);
    if (files.size() > 1 + names.size() / kNamesForEachDoubt) return std::nullopt;
  }
  return files;
}

Task<std::optional<ReaddirReply>> CachedListings::repair_page(Caller caller, ReaddirArgs args) {
  const Node* folder = covering(caller, args);
  if (folder == nullptr || !folder->has_many_names() || parts_.is_offline()) co_return std::nullopt;
  const ReaddirArgs next_name{.directory = args.directory, .cookie = args.cookie, .max_bytes = KiB};
  if (folder->listed_to != Node::kWhole && !fill(caller, next_name, {})) co_return std::nullopt;
  std::optional<std::vector<Handle>> files = few_in_doubt(args);
  if (!files) co_return std::nullopt;
  caller.priority = Priority::foreground;

  if (!is_trusted(args.directory) && (args.cookie == 0 || !being_listed_.contains(args.directory))) {
    const GetattrArgs revalidate{args.directory};
    const FileReply now = co_await parts_.remote.ask(caller, revalidate);
    being_listed_.erase(args.directory);
    note_answer(args.directory, now.attributes);
    files = few_in_doubt(args);
    if (!files || !being_listed_.contains(args.directory)) co_return std::nullopt;
  }
  Asked asked;
  Subtasks calls;
  for (const Handle& file : *files) calls.spawn(assign(&asked[file], parts_.remote.ask(caller, GetattrArgs{file})));
  co_await calls.join();
  std::optional<ReaddirReply> reply = fill(caller, args, asked);
  if (reply && !is_trusted(args.directory)) reply->attributes.reset();
  co_return reply;
}

}  // namespace tailorfs
