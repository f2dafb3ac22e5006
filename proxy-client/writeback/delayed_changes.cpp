// WRITE, COMMIT and SETATTR: the changes that may be delayed.
#include <sys/stat.h>

#include "proxy-client/writeback/delayed_files.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {
namespace {

constexpr uint64_t kLargestDelayedFile = uint64_t{1} << 40;  // Past it, only the origin knows its limit.
constexpr Duration kJournalPause = 5s;
constexpr uint32_t kPrivilegeBits = S_ISUID | S_ISGID;  // A write may clear them.

bool only_resizes(const SetattrArgs& args) {
  const NewAttributes& changes = args.changes;
  return changes.size && !changes.mode && !changes.uid && !changes.gid && !args.guard &&
         changes.atime.how == NewTime::How::keep && changes.mtime.how != NewTime::How::given;
}

bool may_write(const Node& node, const Credential& who) {
  if ((node.access_of(who).value_or(0) & may::modify) != 0) return true;
  // NFS servers let an owner write whatever the mode. Root may be somebody else there.
  return who.uid == node.attributes.uid && who.uid != 0 && (node.attributes.mode & S_IWUSR) == 0;
}

}  // namespace

DelayedFiles::Delay DelayedFiles::delay_for(const Caller& caller, const Handle& file) {
  const Node* node = parts_.cache.usable(file);
  if (node == nullptr || node->attributes.type != FileType::regular || (node->attributes.mode & kPrivilegeBits) != 0 ||
      !may_write(*node, caller.credential) || parts_.dirty.all().size() >= link::kMaxDirtyFiles) {
    return Delay::never;
  }
  const Delay delay = parts_.cache.model().delay(node->trust);
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  const bool continues =
      dirty == nullptr || (dirty->record.credential == caller.credential && !dirty->is_being_set_aside &&
                           dirty->record.exclusive == (delay == Delay::exclusive));
  return continues ? delay : Delay::never;
}

// A resize if `new_size` is given, and a write otherwise.
std::optional<Wcc> DelayedFiles::record(const Caller& caller, const Handle& file, std::optional<uint64_t> new_size,
                                        uint64_t offset, const Bytes& data) {
  const Delay delay = delay_for(caller, file);
  // Replayed again after a crash, a resize would cut off what others have written since.
  if (delay == Delay::never || ((new_size || offset == link::kEndOfFile) && delay != Delay::exclusive))
    return std::nullopt;
  Attributes attributes = parts_.metadata.find(file)->attributes;
  JournalRecord entry{.file = file,
                      .credential = caller.credential,
                      .exclusive = delay == Delay::exclusive,
                      .base = Wcc::Before::of(attributes)};
  overlay(file, attributes);
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(file)) {
    entry = dirty->record;
  } else {
    entry.path = parts_.metadata.path_of(file).substr(0, kMaxPathLength);
  }
  if (offset == link::kEndOfFile) offset = attributes.size;
  Wcc wcc{Wcc::Before::of(attributes)};
  const WallTime now = parts_.runtime.wall_time();
  entry.kind = new_size ? JournalRecord::Kind::resize : JournalRecord::Kind::write;
  entry.request = caller.request;
  entry.attributes = {new_size.value_or(attributes.size), now, std::max(now, attributes.ctime + 1ns),
                      Version{parts_.runtime.random()}};

  size_t done = 0;
  do {
    const std::string_view part = data.view().substr(done, Journal::kMaxData);
    entry.offset = offset + done;
    done += part.size();
    if (!new_size) entry.attributes.size = std::max(entry.attributes.size, offset + done);
    if (!parts_.dirty.add(entry, part)) {
      journal_paused_until_ = parts_.runtime.now() + kJournalPause;
      return std::nullopt;
    }
  } while (done < data.size());
  parts_.flusher.note_growth();
  parts_.blocks.trim();
  entry.attributes.apply_to(attributes);
  wcc.after = attributes;
  return wcc;
}

Task<std::optional<Wcc>> DelayedFiles::try_to_delay(Caller caller, Handle file, std::optional<uint64_t> new_size,
                                                    uint64_t offset, Bytes data) {
  const Instant began = parts_.runtime.now();
  const auto is_refused = [&] { return refused_.contains(file) && delay_for(caller, file) == Delay::never; };
  // An append must fit one record, so that it is delayed whole or not at all.
  const bool may_append = data.size() <= Journal::kMaxData && parts_.cache.model().best_delay() == Delay::exclusive;
  const uint64_t reach = offset == link::kEndOfFile && may_append ? 0 : std::max(offset, new_size.value_or(0));
  if (!delays() || reach > kLargestDelayedFile || parts_.journal.is_broken() ||
      parts_.runtime.now() < journal_paused_until_ || is_refused()) {
    co_return std::nullopt;
  }
  const auto alone = co_await changing_.exclusive(file);
  if (const bool has_room = co_await parts_.flusher.wait_for_room(); !has_room) co_return std::nullopt;
  if (!new_size && delay_for(caller, file) == Delay::never && !is_refused()) {
    // An empty WRITE asks for the delegation, and lets the origin check the caller.
    if (const Status flushed = co_await parts_.flusher.make_clean(file); flushed != Status::ok) co_return std::nullopt;
    const WriteArgs ask{.file = file};
    const WriteReply granted = co_await parts_.cache.serve(caller, ask);
    if (!granted.ok() || delay_for(caller, file) == Delay::never) {
      refused_.put(file);
      co_return std::nullopt;
    }
  }
  if (parts_.flusher.losses().refuses(file, began)) co_return std::nullopt;
  co_return record(caller, file, new_size, offset, data);
}

Task<Status> DelayedFiles::make_clean_for_change(Handle file, Instant began) {
  const Status flushed = co_await parts_.flusher.make_clean_for_good(file);
  co_return parts_.flusher.losses().tell(file, began) ? Status::io : flushed;
}

Task<Status> DelayedFiles::make_stable(Handle file, Instant began) {
  const Result<void> synced = co_await parts_.journal.sync();
  if (!synced) co_return co_await make_clean_for_change(file, began);
  co_return parts_.flusher.losses().tell(file, began) ? Status::io : Status::ok;
}

Task<WriteReply> DelayedFiles::serve(Caller caller, WriteArgs args) {
  const Instant began = parts_.runtime.now();
  if (may_delay_) co_await parts_.link.root();  // Until then, the model is unknown.
  std::optional<Wcc> delayed;
  if (!args.data.empty()) delayed = co_await try_to_delay(caller, args.file, std::nullopt, args.offset, args.data);
  if (delayed) {
    WriteReply reply{{}, *delayed, static_cast<uint32_t>(args.data.size()), Stability::unstable, verifier_};
    if (args.stability == Stability::unstable) co_return reply;
    reply.stability = Stability::file_sync;
    reply.status = co_await make_stable(args.file, began);
    co_return reply;
  }

  const auto going_through = co_await changing_.shared(args.file);
  if (const Status flushed = co_await make_clean_for_change(args.file, began); flushed != Status::ok)
    co_return failure<WriteReply>(flushed);
  const bool own_verifier = delays();
  if (own_verifier) args.stability = Stability::file_sync;
  WriteReply reply = co_await parts_.cache.serve(caller, args);
  if (own_verifier) reply.verifier = verifier_;
  if (reply.ok() && reply.count == 0 && !args.data.empty())
    reply.status = Status::io;  // Its caller would go on for ever.
  co_return reply;
}

Task<CommitReply> DelayedFiles::serve(Caller caller, CommitArgs args) {
  const Instant began = parts_.runtime.now();
  if (may_delay_) co_await parts_.link.root();
  // Our new verifier makes the caller send again what the last run took, which it must not if that has lost.
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file);
      dirty && dirty->recovered && dirty->record.exclusive)
    std::ignore = co_await parts_.flusher.make_clean(args.file);
  const Status stable = co_await make_stable(args.file, began);
  if (parts_.flusher.losses().tell_commit(args.file, began)) co_return failure<CommitReply>(Status::io);
  if (stable != Status::ok) co_return failure<CommitReply>(stable);
  CommitReply reply{.verifier = verifier_};
  if (!delays()) {
    reply = co_await parts_.cache.serve(caller, args);
  } else if (const Node* node = parts_.cache.usable(args.file)) {
    reply.wcc.after = node->attributes;
  }
  if (reply.wcc.after) overlay(args.file, *reply.wcc.after);
  co_return reply;
}

// For a change of neither size nor mtime. Only a new mode or owner that still lets the delayed changes in may overtake
// them.
bool DelayedFiles::needs_flush_first(const SetattrArgs& args) {
  const NewAttributes& changes = args.changes;
  const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file);
  const Node* node = parts_.metadata.find(args.file);
  if (dirty == nullptr || node == nullptr || args.guard) return true;
  const uint32_t writer = dirty->record.credential.uid;
  return (changes.mode.value_or(0) & kPrivilegeBits) != 0 || writer != node->attributes.uid ||
         (writer != 0 && changes.uid.value_or(writer) != writer);
}

Task<SetattrReply> DelayedFiles::serve(Caller caller, SetattrArgs args) {
  const Instant began = parts_.runtime.now();
  if (only_resizes(args) && parts_.dirty.has_resized(caller.request)) {
    const FileReply now = co_await getattr(caller, args.file, Use::browse);
    co_return SetattrReply{{now.status}, {.after = now.attributes}};
  }
  if (only_resizes(args)) {
    if (const auto delayed = co_await try_to_delay(caller, args.file, args.changes.size, 0, Bytes()); delayed) {
      const Status stable = co_await make_stable(args.file, began);
      co_return SetattrReply{{stable}, *delayed};
    }
  }
  co_return co_await change(caller, args);
}

Task<SetattrReply> DelayedFiles::go_through(Caller caller, SetattrArgs args) {
  const Instant began = parts_.runtime.now();
  const auto going_through = co_await changing_.shared(args.file);
  Status flushed = Status::ok;
  if (args.changes.size || args.changes.mtime.how != NewTime::How::keep) {
    flushed = co_await make_clean_for_change(args.file, began);
  } else if (needs_flush_first(args)) {
    flushed = co_await parts_.flusher.make_clean_for_good(args.file);
  }
  if (flushed != Status::ok) co_return failure<SetattrReply>(flushed);
  // A directory origin without privilege reaches a file only by its path.
  if (const Node* node = parts_.metadata.find(args.file); node != nullptr &&
                                                          node->attributes.type == FileType::directory &&
                                                          (args.changes.mode.value_or(S_IXUSR) & S_IXUSR) == 0) {
    std::ignore = co_await flush_all();
  }
  co_return co_await pass(caller, args);
}

}  // namespace tailorfs
