#pragma once

#include "proxy-client/fetch/cached_files.h"
#include "proxy-client/pending/names/create_rules.h"
#include "proxy-client/pending/names/name_log.h"
#include "proxy-client/pending/names/take_planner.h"

namespace tailorfs {

// Obtains what it takes to answer changes of names locally: write delegations, whole listings and the origin's limits.
class NameGrants {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    CachedFiles& cache;
    MetadataCache& metadata;
    NameLog& log;
    CreateRules& rules;
  };

  // `wanted` is Grant::write for a client that delays only data.
  NameGrants(Parts parts, Grant wanted) : parts_(parts), wanted_(wanted) {}

  bool holds(const Handle& file);
  bool has_ever_held() const { return has_ever_held_; }
  bool was_refused(const Handle& file) { return refused_.contains(file); }
  // Whether an answer about one of the files is on its way.
  bool is_any_pending(const std::vector<Handle>& files) const {
    return std::ranges::any_of(files, [this](const Handle& file) { return pending_.contains(file); });
  }

  // Asks for the files of a change, and for those that the next changes are likely to need.
  Task<void> ask_for(link::NameChange change);
  // For a change of content that lacks a write delegation. It asks only in a run of such changes, and then for the
  // tree.
  Task<void> ask_to_write(Handle file);
  // The same in the background, for a change that takes a name from the file and will not be delayed. With the tree's
  // readers gone, the server has nobody to recall for the changes that follow.
  void clear_way(const Handle& file) { scope_.spawn(ask_to_write(file)); }
  // After a change that went through: prepares, in the background, for more in these directories.
  void prepare(const Caller& caller, const std::vector<Handle>& directories);
  // Renews the limits in the background if they are old. Says whether they are recent enough to go by.
  bool has_limits(const Caller& caller);

 private:
  using Pending = std::shared_ptr<void>;
  static constexpr Duration kRefusalPause = 3s;  // For as long as the server holds a file to be contended.

  Pending mark_pending(std::vector<Handle> files);
  bool is_wanted(const Handle& file);
  bool is_worth_listing(const Node& directory);
  Task<void> take(link::TakeArgs args);
  Task<void> prepare_now(Caller caller, std::vector<Handle> directories, Pending pending);
  Task<void> list_whole(Caller caller, Handle directory);
  Task<void> ask_limits(Caller caller);

  Parts parts_;
  Grant wanted_;
  std::unordered_multiset<Handle> pending_;
  Expiring<Handle> refused_{parts_.runtime, kRefusalPause, 2 * link::kMaxDelegated};
  Expiring<Handle, uint64_t> went_through_{parts_.runtime, 1min, 1024};  // Changes, by directory.
  TakePlanner planner_{parts_.runtime, parts_.metadata, [this](const Handle& file) { return is_wanted(file); }};
  Instant limits_due_;
  bool has_ever_held_ = false;
  Scope asking_limits_;
  Scope scope_;
};

}  // namespace tailorfs
