#pragma once

#include <map>
#include <vector>

#include "test/sim/random/playground.h"

namespace tailorfs::sim {

// A program that uses one client's mount, one call at a time, and records what it does and sees. Cancelling it leaves
// the update under way with an unknown outcome. A status that the playground cannot explain fails the run.
class Actor {
 public:
  Actor(Playground& playground, size_t client) : playground_(playground), client_(client) {}

  size_t client() const { return client_; }

  // Comes first. With `creator`, it makes the files that keep their names.
  Task<void> settle_in(bool creator);
  // A call that times out ends it, as if it had been cancelled.
  Task<void> random_step();
  uint64_t time_outs() const { return time_outs_; }
  // Lists every folder, and opens and reads every file.
  Task<void> read_everything();
  // Records the origin's own copy of the files that `read_everything` found. Nothing may change meanwhile.
  void inspect_origin();

 private:
  struct Uncommitted {
    Update* update;
    Verifier verifier;
  };

  Task<void> open(Handle file);
  Task<void> look_up(Fact name);
  Task<void> list(uint64_t folder);
  Task<void> read(Handle file, uint64_t first, uint64_t count);
  Task<void> write(Handle file, uint64_t first, uint64_t count, Stability stability);
  Task<void> commit(Handle file);
  Task<void> truncate(Handle file, uint64_t cells);
  Task<void> create(Fact name);
  Task<void> remove(Fact name);
  Task<void> rename(Fact from, Fact to);

  Task<void> choose_step();
  Task<void> step_to_its_end();
  Fact random_name(uint64_t least);
  // Fills in `look_`.
  template <class Args>
  Task<typename Args::Reply> call(Args args, Status excusable);
  Look look_at(const Handle& file) const;
  Look authoritative_look() const;
  void saw_attributes(const Handle& file, const std::optional<Attributes>& attributes);
  Update& begin_update(std::vector<Effect> effects);
  void end_stable_update(Update& update, const Reply& reply);
  VirtualRuntime& runtime() { return playground_.world().runtime(); }

  Playground& playground_;
  size_t client_;
  std::vector<Handle> folders_;
  std::map<Fact, Handle> files_;  // What each name was last found to be.
  std::map<Handle, Instant> opened_;
  std::map<Handle, std::vector<Uncommitted>> uncommitted_;
  Look look_;  // The last call.
  bool is_stepping_ = false;
  Condition step_ended_;
  uint64_t time_outs_ = 0;
};

}  // namespace tailorfs::sim
