#pragma once

#include <unordered_set>

#include "proxy-client/api/warm_request.h"
#include "proxy-client/fetch/allowance.h"
#include "proxy-client/fetch/walk_context.h"

namespace tailorfs {

// Brings the listings of trees into the cache with TREE calls: names, attributes, access answers and grants. It goes
// on in the background for as long as it lives. Its allowance counts entries.
class ListingWalk {
 public:
  // How to decide that a cached listing need not be fetched again. `one_file` checks that its first file is usable.
  // That is cheap, and shows whether the files were revalidated together with their directory, but misses those that
  // have changed since. `every_file` checks them all.
  enum class Check : uint8_t { one_file, every_file };

  ListingWalk(WalkContext context, const Caller& caller, Allowance& allowance, Check check);

  // The tree is listed before all that were added earlier.
  void add(const Handle& directory);
  // Waits until the directory has been listed as far as it can be, whatever the allowance.
  Task<void> ensure(Handle directory);
  bool needs_listing(const Handle& directory);
  bool is_coming(const Handle& directory) const { return coming_.contains(directory); }
  // Gets the next page of the directory's listing: from a call that is already on its way, or else with an urgent call.
  // If `descends`, that call goes on into the tree below.
  Task<void> fetch_page(Handle directory, bool descends);
  // The directory may be listed again.
  void forget(const Handle& directory);
  Task<void> finish();

  // Directories whose listing the cache did not keep whole.
  uint64_t incomplete() const { return incomplete_; }
  uint64_t entries_fetched() const { return entries_fetched_; }
  const WarmProgress& progress() const { return progress_; }

 private:
  Task<void> run();
  Task<void> wait_for(Handle directory);
  void expand(const Handle& directory);
  std::vector<Handle> take_batch();
  Task<void> ask(std::vector<Handle> directories, Priority priority, bool descends, Window::Slot slot);

  WalkContext context_;
  Caller caller_;
  Allowance& allowance_;
  Check check_;
  std::vector<Handle> stack_;
  std::unordered_map<Handle, std::shared_ptr<bool>> coming_;  // The flag is set by the answer.
  std::unordered_set<Handle> wanted_;    // Those of `coming_` that the walk returns to once they are answered.
  std::unordered_set<size_t> listed_;    // Asked for in this walk, with whatever success.
  std::unordered_set<size_t> refused_;   // The caller may not list them.
  std::unordered_set<size_t> expanded_;  // Their subdirectories have been on the stack.
  std::unordered_map<Handle, uint64_t> resume_at_;
  size_t calls_ = 0;
  uint64_t incomplete_ = 0;
  uint64_t entries_fetched_ = 0;
  bool idle_ = true;
  WarmProgress progress_;
  Condition changed_;
  Scope scope_;
};

}  // namespace tailorfs
