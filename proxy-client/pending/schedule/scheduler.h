#pragma once

#include <map>
#include <unordered_map>

#include "common/async/scope.h"
#include "proxy-client/pending/journal/journal.h"
#include "proxy-client/pending/schedule/delivery.h"

namespace tailorfs {

// Decides when unsent work goes, and slows writers that outrun the link. Work is due:
//
// - at once, if somebody waits for it or has hurried it;
// - at once, if its lane or the journal is half full, or the journal takes no changes;
// - otherwise at half of `flush_after`;
// - but after a failure, only once its pause is over.
class Scheduler {
 public:
  struct Limits {
    uint64_t journal_bytes = 0;
    Duration flush_after{};
  };
  class Lane;

  Scheduler(Runtime& runtime, const Journal& journal, Limits limits)
      : runtime_(runtime), journal_(journal), limits_(limits) {}

  // It must be cancelled before a lane goes.
  Task<void> run();
  void wake();
  Duration flush_after() const { return limits_.flush_after; }

  // Why some work can be neither sent nor saved. The first cause stands until no work is stuck.
  void report_trouble(const std::string& message);
  const std::string& trouble() const { return trouble_.current(); }

 private:
  Runtime& runtime_;
  const Journal& journal_;
  Limits limits_;
  std::vector<Lane*> lanes_;
  log::Trouble trouble_;
  bool is_awake_ = false;
  Condition woken_;
  Condition has_looked_;
};

// The work of one kind. Destroying the lane cancels its tries, so declare it after all that they use.
class Scheduler::Lane {
 public:
  // `load` gives the share of the lane's own limits that its work takes.
  Lane(Scheduler& scheduler, std::function<double()> load);
  Lane(const Lane&) = delete;
  ~Lane();

  // Runs `attempt` whenever `work` is due, until none of it is unsent. Only one runs at a time, and it reports its
  // outcome to `work`, which it must keep alive. Work that is here already stays as it is.
  void add(Delivery& work, std::function<Task<void>()> attempt);
  // Call it after each delayed change.
  void note_growth();
  // Waits until another change may be delayed. False if it should go through instead.
  Task<bool> wait_for_room();
  // Whether work of that age is due without being asked for.
  bool is_ripe(Instant since) const;

 private:
  friend Scheduler;
  struct Job;
  // Awaited work comes first, then urgent work, and then the rest.
  using Key = std::tuple<int, Instant, uint64_t>;
  using Queue = std::map<Key, Job*>;

  bool is_filled_to(double share) const;
  bool is_pressed() const;
  bool is_overdue() const;
  void place(Job& job);
  // Gives the time at which it must look again.
  Instant start_due();
  Task<void> attempt(Job* job);

  Scheduler& scheduler_;
  std::function<double()> load_;
  std::unordered_map<const Delivery*, std::unique_ptr<Job>> jobs_;
  Queue ready_;    // What may start, by rank and age.
  Queue pausing_;  // What may start after a failure, by the end of its pause.
  Queue ages_;     // All that has not failed.
  uint64_t jobs_added_ = 0;
  size_t running_ = 0;
  bool was_pressed_ = false;
  Scope attempts_;
};

}  // namespace tailorfs
