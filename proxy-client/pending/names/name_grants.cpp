#include "proxy-client/pending/names/name_grants.h"

namespace tailorfs {
namespace {

constexpr Duration kLimitsRenewed = 5s;
constexpr Duration kLimitsOutdated = 60s;
constexpr uint64_t kLargestListed = 8 * MiB;
constexpr uint64_t kListedAtOnce = 128 * KiB;
constexpr uint64_t kListedInRoundTrip = 8 * KiB;

}  // namespace

bool NameGrants::holds(const Handle& file) {
  const Node* node = parts_.cache.usable(file);
  return node != nullptr && parts_.metadata.use_grant(*node) == Grant::all;
}

NameGrants::Pending NameGrants::mark_pending(std::vector<Handle> files) {
  pending_.insert(files.begin(), files.end());
  return {nullptr, [this, files = std::move(files)](void* /*nothing*/) {
            for (const Handle& file : files) pending_.erase(pending_.find(file));
            parts_.log.changed.notify_all();
          }};
}

bool NameGrants::is_wanted(const Handle& file) {
  const Node* node = parts_.cache.usable(file);
  return node != nullptr && parts_.metadata.grant_of(*node) < wanted_ && !was_refused(file);
}

Task<void> NameGrants::ask_for(link::NameChange change) {
  std::vector<Handle> files = change.files();
  const Pending pending = mark_pending(files);
  Handle folder = change.from.empty() ? change.to.directory : change.from.directory;
  if (const Node* node = folder.empty() ? parts_.metadata.find(change.file) : nullptr)
    folder = node->parent.empty() ? change.file : node->parent;
  planner_.note_need(folder);
  if (change.kind == link::NameChange::Kind::create) std::erase(files, change.file);
  co_await take(planner_.plan(std::move(files), change.victim || change.kind == link::NameChange::Kind::setattr));
  planner_.note_answer();
  // A change that goes through recalls a directory's readers, so a second try may fare better.
  refused_.erase(change.from.directory);
  refused_.erase(change.to.directory);
}

Task<void> NameGrants::ask_to_write(Handle file) {
  WriteGrants& writes = parts_.metadata.writes();
  while (writes.is_returning(file)) co_await writes.changed.wait();
  const Node* node = parts_.cache.usable(file);
  if (node == nullptr || node->parent.empty() || parts_.metadata.grant_of(*node) != Grant::read || was_refused(file) ||
      parts_.cache.model().best_delay() != ClientConsistency::Delay::exclusive ||
      !parts_.link.has(link::TakeArgs::kNeeds)) {
    co_return;
  }
  // The answer that is on its way is likely to bring the same files.
  if (!pending_.empty() || !planner_.note_need(Handle(node->parent))) co_return;
  const Pending pending = mark_pending({file});
  const link::TakeArgs args = planner_.plan({file}, false);
  co_await take(args);
  planner_.note_answer();
}

Task<void> NameGrants::take(link::TakeArgs args) {
  WriteGrants& writes = parts_.metadata.writes();
  while (std::ranges::any_of(args.files, std::bind_front(&WriteGrants::is_returning, &writes)))
    co_await writes.changed.wait();
  args.wanted = wanted_;
  const bool recalls = args.recalling > 0 && parts_.link.has(link::TakeArgs::kNeeds);
  const link::DelegateArgs plain{recalls ? std::vector<Handle>() : args.files};
  const Caller caller;
  Link::Sending sending;
  Task<link::DelegateReply> asking =
      recalls ? parts_.link.call(caller, args, &sending) : parts_.link.call(caller, plain, &sending);
  const link::DelegateReply reply = co_await asking;
  for (size_t i = 0; i < args.files.size(); ++i) {
    if (i < reply.grants.size() && reply.grants[i] == wanted_) {
      parts_.metadata.raise_trust(args.files[i], wanted_, sending);
      has_ever_held_ = true;
    } else if (!recalls || i < args.recalling) {
      refused_.put(args.files[i]);
    }
  }
}

// The next change waits for the listing. So a large one comes only once changes have waited as long without it.
bool NameGrants::is_worth_listing(const Node& directory) {
  const uint64_t* changes = went_through_.find(directory.file);
  const uint64_t earned = kListedAtOnce + (changes == nullptr ? 0 : *changes * kListedInRoundTrip);
  return directory.listed_to != Node::kWhole && directory.size_of_listing() <= std::min(earned, kLargestListed);
}

void NameGrants::prepare(const Caller& caller, const std::vector<Handle>& directories) {
  std::vector<Handle> wanted;
  for (const Handle& directory : directories) {
    if (pending_.contains(directory) || was_refused(directory)) continue;
    const uint64_t* changes = went_through_.find(directory);
    went_through_.put(directory, changes == nullptr ? 1 : *changes + 1);
    const Node* node = holds(directory) ? parts_.metadata.find(directory) : nullptr;
    const bool is_ready = node != nullptr && !is_worth_listing(*node);
    if (!is_ready || !has_limits(caller)) wanted.push_back(directory);
  }
  if (wanted.empty()) return;
  planner_.note_need(wanted.front());
  scope_.spawn(prepare_now(caller, wanted, mark_pending(wanted)));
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
  const link::TakeArgs if_free{directories};
  co_await take(if_free);
  co_await listings.join();
  co_await asking_limits_.join();
  pending.reset();
}

Task<void> NameGrants::list_whole(Caller caller, Handle directory) {
  for (std::optional<uint64_t> cookie;;) {
    const Node* node = parts_.cache.usable(directory);
    if (node == nullptr || !is_worth_listing(*node)) co_return;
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
