#include "proxy-server/export/intents.h"

#include <sys/stat.h>

#include "common/base/fault_point.h"
#include "rpc/fs/walk.h"

namespace tailorfs {
namespace {

constexpr uint64_t kOutcomesKept = 65536;
constexpr std::string_view kCountKey = "n";

std::string intent_key(RequestId request) { return pack('i', request); }
std::string outcome_key(RequestId request) { return pack('o', request); }
std::string ring_key(uint64_t number) { return pack('q', number % kOutcomesKept); }

bool holds(const NewTime& wanted, WallTime time) {
  return wanted.how == NewTime::How::keep || (wanted.how == NewTime::How::given && wanted.time == time);
}

}  // namespace

bool is_in_effect(const NewAttributes& wanted, const Attributes& file) {
  return wanted.mode.value_or(file.mode) == file.mode && wanted.uid.value_or(file.uid) == file.uid &&
         wanted.gid.value_or(file.gid) == file.gid && wanted.size.value_or(file.size) == file.size &&
         holds(wanted.atime, file.atime) &&
         (holds(wanted.mtime, file.mtime) || (wanted.size && wanted.mtime.how == NewTime::How::server_time));
}

Task<Status> find_file(FileSystem& origin, Caller caller, Place* place) {
  const LookupArgs lookup{place->directory, place->name};
  const LookupReply found = co_await origin.call(caller, lookup);
  place->file = found.ok() ? std::optional(found.file) : std::nullopt;
  co_return found.status == Status::no_entry ? Status::ok : found.status;
}

Intents::Intents(Handles& origin, KeyValueStore& store)
    : origin_(origin), store_(store), closed_(store.load<uint64_t>(kCountKey).value_or(0)) {}

Task<void> Intents::recover() {
  for (const KeyValueStore::Entry& entry : store_.scan("i", "", SIZE_MAX)) {
    const auto request = unpack<RequestId>(std::string_view(entry.key).substr(1));
    const auto intent = unpack<Intent>(entry.value);
    if (request && intent) {
      if (const auto outcome = co_await look(*intent); outcome) close(*request, *outcome);
    }
    store_.erase(entry.key);  // Not before the wait, in which it could reach the disk without the outcome.
  }
}

std::optional<Intents::Outcome> Intents::outcome_of(RequestId request) {
  return store_.load<Outcome>(outcome_key(request));
}

Task<Result<void>> Intents::open(RequestId request, Intent intent) {
  const std::string key = intent_key(request);
  std::string record = pack(intent);
  if (store_.is_saved(key) && store_.get(key) == record) co_return {};
  store_.put(key, std::move(record));
  const Result<void> synced = co_await store_.sync();
  if (!synced) store_.erase(key);
  co_return synced;
}

Task<std::shared_ptr<void>> Intents::open_early(RequestId request, Intent intent) {
  std::ignore = co_await open(request, std::move(intent));
  early_.insert(request);
  co_return std::shared_ptr<void>(nullptr, [this, request](void* /*nothing*/) {
    if (early_.erase(request) > 0) store_.erase(intent_key(request));
  });
}

void Intents::close(RequestId request, const Outcome& outcome) {
  if (const auto oldest = store_.load<RequestId>(ring_key(closed_))) store_.erase(outcome_key(*oldest));
  store_.put(ring_key(closed_++), pack(request));
  store_.put(std::string(kCountKey), pack(closed_));
  store_.put(outcome_key(request), pack(outcome));
  store_.erase(intent_key(request));
}

template <class Args>
Task<Intents::Outcome> Intents::perform(Caller caller, Args args, Intent intent, bool may_lack_bits) {
  early_.erase(caller.request);  // From here on, only its outcome may end the intent.
  if (const auto opened = co_await open(caller.request, intent); !opened) {
    co_return Outcome{Status::server_fault};
  }
  fault_point("intent-open");
  std::optional<Outcome> outcome;
  while (!outcome) {
    const typename Args::Reply reply = co_await origin_.call(caller, args);
    if (reply.status == Status::interrupted) {
      outcome = co_await look(intent);
      continue;
    }
    outcome = {.status = reply.status};
    if (reply.ok()) outcome->touched = intent.touched;
    if constexpr (OneOf<Args, CreateArgs>) {
      outcome->default_acl = reply.default_acl;
      outcome->file = reply.file;
      if (reply.ok() && !reply.file) outcome->file = co_await find_made(intent);
      if (reply.ok() && outcome->file && !intent.file.empty())
        outcome->file = co_await adopt(intent, *outcome->file, reply.attributes, may_lack_bits);
    }
  }
  fault_point("origin-changed");
  close(caller.request, *outcome);
  co_return *outcome;
}

template Task<Intents::Outcome> Intents::perform(Caller, CreateArgs, Intent, bool);
template Task<Intents::Outcome> Intents::perform(Caller, RemoveArgs, Intent, bool);
template Task<Intents::Outcome> Intents::perform(Caller, RenameArgs, Intent, bool);
template Task<Intents::Outcome> Intents::perform(Caller, LinkArgs, Intent, bool);
template Task<Intents::Outcome> Intents::perform(Caller, SetattrArgs, Intent, bool);

Task<Handle> Intents::adopt(Intent intent, Handle made, std::optional<Attributes> attributes, bool may_lack_bits) {
  origin_.bind(intent.file, made);
  const Caller caller{intent.credential};
  const GetattrArgs getattr{intent.file};
  SetattrArgs complete{intent.file, intent.attributes};
  for (Status status = Status::interrupted; status == Status::interrupted; attributes.reset()) {
    if (!attributes) {
      const FileReply now = co_await origin_.call(caller, getattr);
      attributes = now.attributes;
    }
    if (may_lack_bits && attributes && (attributes->mode & ACCESSPERMS & ~complete.changes.mode.value_or(0)) == 0)
      complete.changes.mode.reset();
    // A directory keeps the set-group-id bit that it inherits.
    if (attributes && complete.changes.mode == (attributes->mode & ~S_ISGID)) complete.changes.mode.reset();
    if (!attributes || is_in_effect(complete.changes, *attributes)) break;
    const SetattrReply completed = co_await origin_.call(caller, complete);
    status = completed.status;
  }
  co_return intent.file;
}

Task<std::optional<Handle>> Intents::find_made(Intent intent) {
  const Caller caller{intent.credential};
  Place now = intent.place.value_or(Place());
  co_await find_file(origin_, caller, &now);
  if (!now.file) co_return std::nullopt;
  const bool is_ours = co_await may_have_made(intent, *now.file);
  co_return is_ours ? now.file : std::nullopt;
}

Task<bool> Intents::may_have_made(Intent intent, Handle file) {
  const Caller caller{intent.credential};
  const GetattrArgs getattr{file};
  const FileReply now = co_await origin_.call(caller, getattr);
  if (!now.ok() || now.attributes->type != intent.makes) co_return false;
  const uint64_t size = now.attributes->size;
  co_return intent.makes != FileType::regular ||
      (now.attributes->links == 1 && (size == 0 || size == intent.attributes.size));
}

Task<std::optional<Intents::Outcome>> Intents::look(Intent intent) {
  const Caller caller{intent.credential};
  Outcome outcome{.touched = intent.touched};
  if (intent.place) {
    Place now = *intent.place;
    const Status status = co_await find_file(origin_, caller, &now);
    if (status != Status::ok || now.file == intent.place->file) co_return std::nullopt;
    if (now.file && intent.makes) {
      if (const bool is_ours = co_await may_have_made(intent, *now.file); !is_ours) co_return std::nullopt;
    }
    outcome.file = now.file;
    if (now.file && !intent.file.empty()) {
      outcome.file = co_await adopt(intent, *now.file, std::nullopt, false);
    }
  } else {
    if (intent.file.empty()) co_return std::nullopt;
    const GetattrArgs getattr{intent.file};
    const FileReply now = co_await origin_.call(caller, getattr);
    if (!now.ok() || !is_in_effect(intent.attributes, *now.attributes)) co_return std::nullopt;
  }
  // The crash may have come before the origin's own sync.
  const CommitArgs commit{intent.place ? intent.place->directory : intent.file};
  std::ignore = co_await origin_.call(caller, commit);
  co_return outcome;
}

}  // namespace tailorfs
