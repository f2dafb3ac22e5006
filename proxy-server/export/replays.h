#pragma once

#include "proxy-server/export/inspector.h"
#include "rpc/link/link.h"

namespace tailorfs {

// Gives a file the mtime that its client has shown. Only the owner may name a time, and the origin may refuse even
// that.
Task<Status> keep_mtime(Handles* origin, Caller caller, Handle file, Attributes now, WallTime mtime);

// Applies a client's delayed changes, unless another writer has come first.
//
// One flush is many calls, and may be repeated after a crash, so the file soon differs from the base that the calls
// name. A durable *run* remembers that the difference is this client's own work.
class Replays {
 public:
  Replays(Handles& origin, Inspector& inspector, KeyValueStore& store, uint64_t epoch);

  // The reply's verifier is the origin's.
  Task<link::ReplayReply> apply(Caller caller, link::ReplayArgs args);
  // Call it before any other change to the file's content, under the file's lock.
  Task<Result<void>> end_run(Handle file);
  void forget(const Handle& file);
  // Whether nobody but the caller's own replays has changed the content since `base`. It needs the file's lock.
  Task<bool> is_as_left(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now);

 private:
  struct Run {
    ClientId client = ClientId::none;
    Version base = Version::none;
    uint64_t size = 0;  // With `mtime`, as the last call left the file.
    WallTime mtime;
    // While it is open, a crash of ours or of the origin's may leave the file otherwise.
    bool open = false;
    uint64_t epoch = 0;
    std::optional<Verifier> verifier;

    static auto fields(auto& self) {
      return std::tie(self.client, self.base, self.size, self.mtime, self.open, self.epoch, self.verifier);
    }
  };

  std::optional<Run> run_from(const Caller& caller, const Handle& file, const Wcc::Before& base);
  Task<Status> enter_run(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now, Run* run);
  Task<bool> is_spoilt_by_crash(Run run, Caller caller, Handle file);
  Task<link::ReplayReply> change(Caller caller, link::ReplayArgs args, Attributes before);
  Task<Status> write(Caller caller, WriteArgs args, std::vector<Verifier>* verifiers);

  Handles& origin_;
  Inspector& inspector_;
  KeyValueStore& store_;
  uint64_t epoch_;
  uint64_t first_epoch_with_history_;
};

}  // namespace tailorfs
