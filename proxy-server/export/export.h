#pragma once

#include <map>

#include "proxy-server/export/inspector.h"
#include "proxy-server/export/intents.h"
#include "proxy-server/export/listings.h"
#include "proxy-server/export/replays.h"
#include "rpc/fs/walk.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {

// The origin as the session sees it, whatever the consistency model: our handles, exact versions, checked names and
// changes that happen once. It never waits for a client.
class Export {
 public:
  // Waits for the origin.
  static Task<Result<std::unique_ptr<Export>>> open(Runtime& runtime, KeyValueStore& store, FileSystem& origin);

  const Handle& root() const { return root_; }
  LogicalClock& clock() { return clock_; }
  Handles& handles() { return origin_; }
  Inspector& inspector() { return inspector_; }
  Intents& intents() { return intents_; }
  Replays& replays() { return replays_; }
  Task<void> save() { return versions_.settle(); }

  Task<FileReply> serve(Caller caller, GetattrArgs args);
  Task<AccessReply> serve(Caller caller, AccessArgs args);
  Task<LookupReply> serve(Caller caller, LookupArgs args);
  Task<ReaddirReply> serve(Caller caller, ReaddirArgs args) { return listings_.list(caller, args); }
  template <OneOf<ReadlinkArgs, ReadArgs, FsstatArgs, FsinfoArgs, PathconfArgs> Args>
  Task<typename Args::Reply> serve(Caller caller, Args args);

  // A WRITE without data changes nothing.
  Task<WriteReply> serve(Caller caller, WriteArgs args);
  Task<CommitReply> serve(Caller caller, CommitArgs args);
  Task<link::ReplayReply> serve(Caller caller, link::ReplayArgs args);
  Task<SetattrReply> serve(Caller caller, SetattrArgs args, const link::NameChange* delayed = nullptr);
  // Status::jukebox with side effects: nothing was done, because clients hold those files. See FileObserver::is_held.
  template <NamespaceChange Args>
  Task<typename Args::Reply> serve(Caller caller, Args args, const link::NameChange* delayed = nullptr);

  // Makes a delayed change, unless another writer has come first. Its outcome is durable after `sync_state`.
  Task<Status> apply(Caller caller, const link::NameChange* change);
  Task<Inspector::AttrResult> stamp(Caller caller, link::NamesArgs::Stamp times);
  Task<Result<void>> sync_state() { return store_.sync(); }

 private:
  // What a change of names works on, locked and looked at.
  struct Scene {
    std::vector<Place> places;
    std::optional<Handle> linked;
    FileLocks::Held locks;
    std::vector<std::shared_ptr<void>> reservations;
    std::map<Handle, Inspector::AttrResult> before;
  };

  Export(Runtime& runtime, KeyValueStore& store, FileSystem& origin, const std::string& secret, uint64_t epoch,
         const Handle& origin_root, uint64_t root_fsid);

  // Takes the origin's verifier, and gives ours.
  Verifier note_verifier(Verifier origin);
  Task<void> look_again(std::vector<Handle> files);
  Task<Status> enter(Caller caller, Scene* scene);
  std::vector<SideEffect> reserve_victims(Scene& scene);
  Task<Status> check_foreseen(Caller caller, const link::NameChange* change, const Scene* scene);
  // Whether a delayed change of attributes would replace only what its client saw.
  Task<bool> replaces_what_was_seen(Caller caller, const link::NameChange* change, Inspector::AttrResult sight);
  template <class Args>
  Task<Intents::Outcome> once(Caller caller, Args args, Intents::Intent intent, const link::NameChange* delayed);
  Task<WriteReply> probe_write(Caller caller, WriteArgs empty, Inspector::AttrResult before);
  template <class Args>
  Task<typename Args::Reply> reply_from(Caller caller, Args args, Intents::Outcome outcome);
  template <class Args>
  Task<typename Args::Reply> conclude(Caller caller, Args args, Intents::Outcome outcome, Scene* scene);

  KeyValueStore& store_;
  LogicalClock clock_;
  Handles origin_;
  Versions versions_;
  Inspector inspector_;
  Intents intents_;
  Listings listings_;
  Replays replays_;
  Handle root_;
  std::optional<Verifier> origin_verifier_;
  uint64_t origin_restarts_ = 0;
  Scope scope_;
};

}  // namespace tailorfs
