#pragma once

#include "proxy-client/api/warm_request.h"
#include "proxy-client/fetch/listing_walk.h"

namespace tailorfs {

// Brings the content of files into the cache with FETCH calls, depth first and in the order of the listings, as most
// programs read a tree. It goes on in the background for as long as it lives. Its allowance counts bytes.
class ContentWalk {
 public:
  enum class Depth : uint8_t { folder, tree };
  // Pass this as `largest_file` to fetch every file, as for `warm`, even those that another client is writing.
  static constexpr uint64_t kEveryFile = UINT64_MAX;

  // Larger files than `largest_file` are left to read-ahead.
  ContentWalk(WalkContext context, const Caller& caller, ListingWalk& listings, Allowance& allowance,
              uint64_t largest_file);

  // What these two add is fetched before all that was added earlier.
  void add(const Handle& directory, Depth depth);
  // The folder may be added again.
  void forget(const Handle& directory) { visited_.erase(std::hash<Handle>()(directory)); }
  void add_file(const Handle& file);
  Task<void> finish();
  bool is_idle() const { return idle_; }
  // Sets `files_done` and `bytes_done`, and adds to `refused`.
  void report(WarmProgress& progress) const;

 private:
  struct Frame {
    NameCursor names;
    Depth depth;
    bool is_listed = false;
  };
  struct Batch {
    std::vector<BlockFetcher::Wanted> blocks;
    uint64_t bytes = 0;
  };

  Task<void> run();
  bool has_work() const { return current_ || !files_.empty() || !stack_.empty(); }
  bool must_list() const { return !current_ && files_.empty() && !stack_.back().is_listed; }
  bool is_guess() const { return largest_file_ != kEveryFile; }
  bool is_granted(const BlockFetcher::Subject& subject) const;
  void note_done(const BlockFetcher::Wanted& wanted);
  void step(Batch& batch);
  void visit(const Handle& file, Depth depth);
  Task<void> fetch(Batch batch, Window::Slot slot);

  WalkContext context_;
  Caller caller_;
  ListingWalk& listings_;
  Allowance& allowance_;
  uint64_t largest_file_;
  std::vector<Frame> stack_;
  std::vector<Handle> files_;
  std::optional<BlockFetcher::Wanted> current_;  // The next block of the file that is being gathered.
  std::unordered_map<size_t, Depth> visited_;
  WarmProgress progress_;
  bool is_nearby_ = false;  // Most of the last batch did not cross the link.
  uint64_t bytes_under_way_ = 0;
  Condition fetch_ended_;
  bool idle_ = true;
  Condition became_idle_;
  Scope fetches_;
  Scope scope_;
};

}  // namespace tailorfs
