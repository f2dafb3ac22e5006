#pragma once

#include <functional>

#include "proxy-client/cache/metadata_cache.h"
#include "rpc/link/shared_trees.h"

namespace tailorfs {

// Guesses which write delegations a program will need next, from the ones that it has lacked lately.
//
// Whoever takes one file away or alters it tends to go on with its neighbours. A *run* is needs in two folders, or
// several in one, soon after one another. It shows work on the smallest tree that holds them all, which is then worth
// taking from its readers.
class TakePlanner {
 public:
  // `is_wanted` gives false for a file that is held, or cannot be had.
  TakePlanner(Runtime& runtime, MetadataCache& metadata, std::function<bool(const Handle&)> is_wanted)
      : runtime_(runtime), metadata_(metadata), is_wanted_(std::move(is_wanted)) {}

  // A change in this folder lacks a delegation. Says whether that makes a run.
  bool note_need(const Handle& folder);
  // A run may go on from now, however long the last need has taken.
  void note_answer() { last_need_ = runtime_.now(); }
  // For the last need. The nearest files come first.
  link::TakeArgs plan(std::vector<Handle> needed, bool wants_neighbours);

 private:
  std::vector<MetadataCache::Name> next_names(const Handle& folder);
  void add_below(const Handle& top, bool descends, const Handle& except, std::vector<Handle>& files);

  Runtime& runtime_;
  MetadataCache& metadata_;
  std::function<bool(const Handle&)> is_wanted_;
  Instant last_need_ = Instant::min();
  size_t needs_ = 0;  // Since the last pause.
  bool is_run_ = false;
  std::vector<Handle> place_;  // The folders down to that of the last need.
  size_t shared_ = 0;          // So many of those are above every need of the run.
  size_t names_left_ = 0;      // That the present plan may look at.
  link::EntryRef last_seen_;
  link::EntryRef stop_;  // Of the last plan.
};

}  // namespace tailorfs
