#include "proxy-client/pending/names/name_grants.h"

#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr Duration kRunOfChanges = 2s;
constexpr Duration kLimitsRenewed = 5s;
constexpr Duration kLimitsOutdated = 60s;
constexpr uint64_t kLargestListed = 8 * MiB;

}  // namespace

bool NameGrants::holds(const Handle& file) {
  const Node* node = parts_.cache.usable(file);
  return node != nullptr && node->trust.grant == Grant::all;
}

NameGrants::Pending NameGrants::mark_pending(std::vector<Handle> files) {
  pending_.insert(files.begin(), files.end());
  return {nullptr, [this, files = std::move(files)](void* /*nothing*/) {
            for (const Handle& file : files) pending_.erase(pending_.find(file));
            parts_.log.changed.notify_all();
          }};
}

void NameGrants::add_below(const Handle& top, bool descends, std::vector<Handle>& files) {
  std::deque<Handle> directories{top};
  for (size_t seen = 0; !directories.empty() && seen < 2 * link::kMaxDelegated; directories.pop_front()) {
    for (const MetadataCache::Name& name :
         parts_.metadata.names_from(directories.front(), 0, "", 2 * link::kMaxDelegated)) {
      if (files.size() >= link::kMaxDelegated) return;
      ++seen;
      const Node* node = name.file && !is_dot_or_dot_dot(name.name) ? parts_.cache.usable(*name.file) : nullptr;
      if (node == nullptr) continue;
      if (descends && node->attributes.type == FileType::directory) directories.push_back(node->file);
      if (node->trust.grant != Grant::all && !was_refused(node->file)) files.push_back(*name.file);
    }
  }
}

// Whoever takes one file away or alters it tends to go on with its neighbours, and then with the rest of the tree.
Task<void> NameGrants::ask_for(link::NameChange change) {
  std::vector<Handle> files = change.files();
  const Pending pending = mark_pending(files);
  const Node* node = parts_.metadata.find(change.victim ? change.victim->file : change.file);
  if (node != nullptr && !node->parent.empty() && (change.victim || change.kind == link::NameChange::Kind::setattr)) {
    const Handle directory = node->parent;
    const bool goes_on = parts_.runtime.now() < last_asked_ + kRunOfChanges;
    add_below(directory, goes_on, files);
    node = goes_on ? parts_.metadata.find(directory) : nullptr;
    if (node != nullptr && !node->parent.empty()) add_below(Handle(node->parent), true, files);
  }
  // A default ACL may have changed while its directory was not ours.
  for (const Handle& file : files) {
    if (!holds(file)) parts_.rules.forget(file);
  }
  co_await delegate(files);
  last_asked_ = parts_.runtime.now();
  // A change that goes through recalls a directory's readers, so a second try may fare better.
  refused_.erase(change.from.directory);
  refused_.erase(change.to.directory);
}

Task<void> NameGrants::delegate(std::vector<Handle> files) {
  std::ranges::sort(files);
  files.erase(std::unique(files.begin(), files.end()), files.end());
  const link::DelegateArgs args{std::move(files)};
  const Caller caller;
  Link::Sending sending;
  const link::DelegateReply reply = co_await parts_.link.call(caller, args, &sending);
  for (size_t i = 0; i < args.files.size(); ++i) {
    if (i < reply.grants.size() && reply.grants[i] == Grant::all) {
      parts_.metadata.raise_trust(args.files[i], Grant::all, sending);
      has_ever_held_ = true;
    } else {
      refused_.put(args.files[i]);
    }
  }
}

void NameGrants::prepare(const Caller& caller, const std::vector<Handle>& directories) {
  std::vector<Handle> wanted;
  for (const Handle& directory : directories) {
    if (pending_.contains(directory) || was_refused(directory)) continue;
    const Node* node = holds(directory) ? parts_.metadata.find(directory) : nullptr;
    const bool is_ready =
        node != nullptr && (node->listed_to == Node::kWhole || node->size_of_listing() > kLargestListed);
    if (!is_ready || !has_limits(caller)) wanted.push_back(directory);
  }
  if (!wanted.empty()) scope_.spawn(prepare_now(caller, wanted, mark_pending(wanted)));
}

Task<void> NameGrants::prepare_now(Caller caller, std::vector<Handle> directories, Pending pending) {
  const auto is_changing = [this](const Handle& directory) { return parts_.log.is_kept_still(directory); };
  while (std::ranges::any_of(directories, is_changing)) co_await parts_.log.changed.wait();
  has_limits(caller);
  // Of changes that went through side by side, perhaps none brought a read delegation.
  for (const Handle& directory : directories) {
    const GetattrArgs getattr{directory};
    if (parts_.cache.usable(directory) == nullptr) std::ignore = co_await parts_.cache.remote().ask(caller, getattr);
  }
  Subtasks listings;
  for (const Handle& directory : directories) listings.spawn(list_whole(caller, directory));
  co_await delegate(directories);
  co_await listings.join();
  co_await asking_limits_.join();
  pending.reset();
}

Task<void> NameGrants::list_whole(Caller caller, Handle directory) {
  for (std::optional<uint64_t> cookie;;) {
    const Node* node = parts_.cache.usable(directory);
    if (node == nullptr || node->listed_to == Node::kWhole || node->size_of_listing() > kLargestListed) co_return;
    // With no progress, the cache has no room for the names, or the caller may not read them.
    if (node->listed_to <= cookie) {
      refused_.put(directory);
      co_return;
    }
    cookie = node->listed_to;
    const ReaddirArgs page{.directory = directory, .cookie = *cookie, .plus = true};
    std::ignore = co_await parts_.cache.remote().ask(caller, page);
  }
}

bool NameGrants::has_limits(const Caller& caller) {
  const Instant now = parts_.runtime.now();
  if (now >= limits_due_ && asking_limits_.empty()) asking_limits_.spawn(ask_limits(caller));
  return parts_.rules.limits.are_known_since(now - kLimitsOutdated);
}

Task<void> NameGrants::ask_limits(Caller caller) {
  const Instant asked_at = parts_.runtime.now();
  limits_due_ = asked_at + kLimitsRenewed;
  const Handle root = co_await parts_.link.root();
  FsstatReply space;
  PathconfReply names;
  FsinfoReply info;
  Subtasks calls;
  calls.spawn(assign(&space, parts_.cache.serve(caller, FsstatArgs{root})));
  calls.spawn(assign(&names, parts_.cache.serve(caller, PathconfArgs{root})));
  calls.spawn(assign(&info, parts_.cache.serve(caller, FsinfoArgs{root})));
  co_await calls.join();
  parts_.rules.limits.take(asked_at, space, names, info);
}

}  // namespace tailorfs
