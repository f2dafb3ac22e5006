#pragma once

#include <map>

#include "proxy-server/export/export_parts.h"
#include "rpc/fs/walk.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {

// Creates, removes, renames and links. Each happens exactly once, under the locks of its directories and files.
class NamespaceChanges {
 public:
  explicit NamespaceChanges(const ExportParts& parts) : parts_(parts) {}

  // If a client has answered it already, `delayed` says what that client took for granted.
  // Status::jukebox with side effects: nothing was done, because clients hold those files. See FileObserver::is_held.
  template <NamespaceChange Args>
  Task<typename Args::Reply> serve(Caller caller, Args args, const link::NameChange* delayed = nullptr);

 private:
  // What a change works on, locked and looked at.
  struct Operands {
    std::vector<Place> places;
    std::optional<Timestamp> looked_up_at;  // If the places' files have been found already.
    std::shared_ptr<void> early_intent;
    std::optional<Handle> linked;
    FileLocks::Held locks;
    std::vector<std::shared_ptr<void>> reservations;
    std::map<Handle, Inspector::AttrResult> before;
  };

  Task<void> open_intent_early(Caller caller, const link::NameChange* change, Operands* operands);
  Task<Status> lock_and_look(Caller caller, Operands* operands);
  std::vector<SideEffect> reserve_victims(Operands& operands);
  Task<Status> check_forecast(Caller caller, const link::NameChange* change, const Operands* operands);
  template <class Args>
  Task<typename Args::Reply> reply_from(Caller caller, Args args, Intents::Outcome outcome);
  template <class Args>
  Task<typename Args::Reply> conclude(Caller caller, Args args, Intents::Outcome outcome, Operands* operands);

  const ExportParts parts_;
};

}  // namespace tailorfs
