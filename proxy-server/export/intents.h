#pragma once

#include <vector>

#include "common/async/keyed_locks.h"
#include "proxy-server/export/fence.h"
#include "proxy-server/export/handles.h"

namespace tailorfs {

// A name, and the file that it led to.
struct Place {
  Handle directory;
  std::string name;
  std::optional<Handle> file;

  static auto fields(auto& self) { return std::tie(self.directory, self.name, self.file); }
};

// Looks up `place.name`. A missing name is no failure.
Task<Status> find_file(FileSystem& origin, Caller caller, Place* place);
bool is_in_effect(const NewAttributes& wanted, const Attributes& file);

// Makes changes that are unsafe to repeat happen exactly once. An intent is durable before the origin hears of the
// change. If a crash of either leaves it open, we look at the origin to see whether the change happened.
class Intents {
 public:
  // A file that loses or changes a name.
  struct Touched {
    Handle file;
    bool loses_last_name = false;

    static auto fields(auto& self) { return std::tie(self.file, self.loses_last_name); }
  };
  struct Intent {
    Credential credential;
    std::optional<Place> place;  // For a change of names: one that it alters, as it was before.
    Handle file;                 // For a change of attributes, or the minted handle of a file to create.
    NewAttributes attributes;
    std::vector<Touched> touched;
    std::optional<FileType> makes;

    static auto fields(auto& self) {
      return std::tie(self.credential, self.place, self.file, self.attributes, self.touched, self.makes);
    }
  };
  struct Outcome {
    Status status = Status::ok;
    std::optional<Handle> file;  // What a CREATE gave.
    bool existed = false;
    std::vector<Touched> touched;
    std::optional<uint32_t> default_acl;  // Of a CREATE. It is not stored, so a resend goes without.

    static auto fields(auto& self) { return std::tie(self.status, self.file, self.existed, self.touched); }
  };

  Intents(Handles& origin, KeyValueStore& store);

  // Settles the intents that a crash left open. Nothing may change the origin until it returns.
  Task<void> recover();

  // Hold it from `outcome_of` to `close`, so that a resend waits for the first sending. Nothing if the caller's
  // fence has closed.
  Task<std::optional<KeyedLocks<RequestId>::Guard>> lock(const Caller& caller) {
    return Fence::pass(caller, serving_.exclusive(caller.request));
  }
  std::optional<Outcome> outcome_of(RequestId request);
  // Makes an intent durable ahead of `perform`, which then needs no sync if it gets the same one. The intent is dropped
  // with the result, unless `perform` has begun.
  Task<std::shared_ptr<void>> open_early(RequestId request, Intent intent);
  // Makes the change at the origin, between opening its intent and closing it. See `adopt` for `may_lack_bits`.
  template <class Args>
  Task<Outcome> perform(Caller caller, Args args, Intent intent, bool may_lack_bits = false);
  // The outcome is durable no later than the next intent.
  void close(RequestId request, const Outcome& outcome);

 private:
  Task<Result<void>> open(RequestId request, Intent intent);
  // Nothing if the change did not happen.
  Task<std::optional<Outcome>> look(Intent intent);
  // Gives the file of a delayed create its minted handle, and the attributes that a crash or the ways of the origin
  // have kept from it. With `may_lack_bits`, the permissions that the origin has withheld are not among those.
  Task<Handle> adopt(Intent intent, Handle made, std::optional<Attributes> attributes, bool may_lack_bits);
  // For a create whose reply has no handle. Gives none if a direct writer has removed or replaced the file since.
  Task<std::optional<Handle>> find_made(Intent intent);
  // Whether the file looks like one that the intent has just made, and not like a direct writer's.
  Task<bool> may_have_made(Intent intent, Handle file);

  Handles& origin_;
  KeyValueStore& store_;
  KeyedLocks<RequestId> serving_;
  std::unordered_set<RequestId> early_;
  uint64_t closed_;
};

}  // namespace tailorfs
