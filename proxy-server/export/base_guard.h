#pragma once

#include "proxy-server/export/inspector.h"

namespace tailorfs {

// The one test of whether a *base* is unchanged. A replay, a store or a delayed change of names may name one: the state
// of the file that its client made it on.
//
// One flush is many replays, and may be repeated after a crash, so the file soon differs from the base that they name.
// A durable *run* remembers that the difference is this client's own work. It is *open* from its first replay until the
// origin has committed them all.
//
// Each method needs the file's lock, and what a look under it has given.
class BaseGuard {
 public:
  struct Run {
    ClientId client = ClientId::none;
    Version base = Version::none;
    uint64_t size = 0;  // With `mtime`, as the last replay left the file.
    WallTime mtime;
    // While it is open, a crash of ours or of the origin's may leave the file otherwise.
    bool open = false;
    uint64_t epoch = 0;
    std::optional<Verifier> verifier;  // The origin's.

    static auto fields(auto& self) {
      return std::tie(self.client, self.base, self.size, self.mtime, self.open, self.epoch, self.verifier);
    }
  };

  BaseGuard(FileSystem& origin, ContentHistory& history, KeyValueStore& store, uint64_t epoch)
      : origin_(origin), history_(history), store_(store), epoch_(epoch) {}

  // Whether nobody but the caller's own run has changed the content since `base`.
  Task<bool> is_unchanged(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now);

  // Before a replay. Gives Status::overtaken unless the base is unchanged.
  Task<Status> open_run(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now, Run* run);
  // After it.
  void save_run(const Handle& file, const Run& run, const Inspector::AttrResult& now);
  // Before any other change to the file's content.
  Task<Status> end_run(Handle file);
  void forget(const Handle& file);

 private:
  std::optional<Run> run_from(const Caller& caller, const Handle& file, const Wcc::Before& base);
  Task<bool> is_spoilt_by_crash(Run run, Caller caller, Handle file);

  FileSystem& origin_;
  ContentHistory& history_;
  KeyValueStore& store_;
  uint64_t epoch_;
};

}  // namespace tailorfs
