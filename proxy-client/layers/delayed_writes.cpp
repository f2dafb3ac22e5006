#include "proxy-client/layers/delayed_writes.h"

#include <sys/stat.h>

#include "common/base/planted_bug.h"
#include "rpc/fs/random_request.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {
namespace {

constexpr uint64_t kLargestDelayedFile = uint64_t{1} << 40;  // Past it, only the origin knows its limit.
constexpr uint32_t kPrivilegeBits = S_ISUID | S_ISGID;       // A write may clear them.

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

DelayedWrites::DelayedWrites(Parts parts, bool may_delay)
    : parts_(parts), may_delay_(may_delay), verifier_(Verifier{parts.runtime.random()}) {}

DelayedWrites::Delay DelayedWrites::delay_for(const Caller& caller, const Handle& file) {
  const Node* node = parts_.cache.usable(file);
  if (node == nullptr || node->attributes.type != FileType::regular || (node->attributes.mode & kPrivilegeBits) != 0 ||
      !may_write(*node, caller.credential) || parts_.dirty.all().size() >= link::kMaxDirtyFiles) {
    return Delay::never;
  }
  const Delay delay = parts_.cache.model().delay(parts_.metadata.use_grant(*node));
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  const bool continues =
      dirty == nullptr || (dirty->writer() == caller.credential && !dirty->delivery().has_lost() &&
                           !dirty->has_append() && dirty->is_exclusive() == (delay == Delay::exclusive));
  return continues ? delay : Delay::never;
}

bool DelayedWrites::has_append(const Handle& file) const {
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  return dirty != nullptr && dirty->has_append();
}

std::optional<Wcc> DelayedWrites::record(const Caller& caller, const Edit& edit) {
  const auto& [file, new_size, place, data] = edit;
  const Delay delay = delay_for(caller, file);
  // Replayed again after a crash, a resize would cut off what others have written since.
  if (delay == Delay::never || (new_size && delay != Delay::exclusive)) return std::nullopt;
  Attributes attributes = parts_.metadata.find(file)->attributes;
  JournalRecord entry{.file = file,
                      .credential = caller.credential,
                      .exclusive = delay == Delay::exclusive,
                      .base = Wcc::Before::of(attributes)};
  parts_.view.overlay(file, attributes);
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(file)) {
    entry = dirty->latest();
  } else {
    entry.path = parts_.metadata.path_of(file).substr(0, kMaxPathLength);
  }
  const uint64_t offset = place == link::kEndOfFile ? attributes.size : place;
  Wcc wcc{Wcc::Before::of(attributes)};
  const WallTime now = parts_.runtime.wall_time();
  entry.kind = new_size ? JournalRecord::Kind::resize : JournalRecord::Kind::write;
  entry.request = caller.request;
  if (place == link::kEndOfFile && delay == Delay::merging) {
    entry.kind = JournalRecord::Kind::append;
    entry.request = random_request(parts_.runtime);
  }
  entry.attributes = {new_size.value_or(attributes.size), now, std::max(now, attributes.ctime + 1ns),
                      Version{parts_.runtime.random()}};

  size_t done = 0;
  do {
    const std::string_view part = data.view().substr(done, JournalRecord::kMaxWrite);
    entry.offset = offset + done;
    done += part.size();
    if (!new_size) entry.attributes.size = std::max(entry.attributes.size, offset + done);
    if (!parts_.dirty.add(entry, part)) return std::nullopt;
  } while (done < data.size());
  parts_.flusher.lane().note_growth();
  parts_.blocks.trim();
  entry.attributes.apply_to(attributes);
  wcc.after = attributes;
  return wcc;
}

Task<std::optional<Wcc>> DelayedWrites::delay(Caller caller, Edit edit, FileErrors::Writer writer) {
  const Handle& file = edit.file;
  const auto is_refused = [&] { return refused_.contains(file) && delay_for(caller, file) == Delay::never; };
  // An append must fit one record, so that it is delayed whole or not at all.
  const bool may_append = edit.data.size() <= JournalRecord::kMaxWrite;
  const uint64_t reach =
      edit.offset == link::kEndOfFile && may_append ? 0 : std::max(edit.offset, edit.new_size.value_or(0));
  if (!delays() || reach > kLargestDelayedFile || !parts_.journal.takes_changes() || is_refused() || has_append(file))
    co_return std::nullopt;
  const auto alone = co_await changing_.exclusive(file);
  if (const bool has_room = co_await parts_.flusher.lane().wait_for_room(); !has_room) co_return std::nullopt;
  if (delay_for(caller, file) == Delay::never && !is_refused()) co_await parts_.grants.ask_to_write(file);
  if (!edit.new_size && delay_for(caller, file) == Delay::never && !is_refused()) {
    // An empty WRITE asks for the delegation, and lets the origin check the caller.
    if (const Status flushed = co_await parts_.flusher.make_clean(file); flushed != Status::ok) co_return std::nullopt;
    const WriteArgs ask{.file = file};
    const WriteReply granted = co_await parts_.cache.serve(caller, ask);
    if (!granted.ok() || delay_for(caller, file) == Delay::never) {
      refused_.put(file);
      co_return std::nullopt;
    }
  }
  if (parts_.errors.refuses(file, writer)) co_return std::nullopt;
  co_return record(caller, edit);
}

Task<Status> DelayedWrites::make_clean_for_change(Handle file, FileErrors::Writer writer) {
  const Status flushed = co_await parts_.flusher.make_clean_for_good(file);
  co_return parts_.errors.refuse_change(file, writer) ? Status::io : flushed;
}

Task<Status> DelayedWrites::sync_journal(Caller caller, Handle file, FileErrors::Writer writer) {
  Result<void> synced;
  if (parts_.journal.owes_sync(caller)) synced = co_await parts_.journal.sync();
  if (!synced) co_return co_await make_clean_for_change(file, writer);
  co_return parts_.errors.refuse_change(file, writer) ? Status::io : Status::ok;
}

Task<Status> DelayedWrites::make_stable(Caller caller, Handle file, FileErrors::Writer writer) {
  if (!syncs_at_origin() || caller.may_stay_unsynced || planted_bug == Bug::sync_stops_at_journal)
    co_return co_await sync_journal(caller, file, writer);
  const Status synced = co_await parts_.name_flusher.sync(file);
  co_return parts_.errors.refuse_change(file, writer) ? Status::io : synced;
}

Task<WriteReply> DelayedWrites::write(Caller caller, WriteArgs args) {
  const FileErrors::Writer writer = parts_.errors.writer(caller);
  if (may_delay_) co_await parts_.link.root();  // Until then, the model is unknown.
  std::optional<Wcc> delayed;
  const Edit edit{args.file, std::nullopt, args.offset, args.data};
  if (!args.data.empty()) delayed = co_await delay(caller, edit, writer);
  if (delayed) {
    WriteReply reply{{}, *delayed, static_cast<uint32_t>(args.data.size()), Stability::unstable, verifier_};
    if (args.stability == Stability::unstable) co_return reply;
    reply.stability = Stability::file_sync;
    reply.status = co_await make_stable(caller, args.file, writer);
    co_return reply;
  }

  const auto going_through = co_await changing_.shared(args.file);
  co_await parts_.journal.keep_order();
  if (const Status flushed = co_await make_clean_for_change(args.file, writer); flushed != Status::ok)
    co_return failure<WriteReply>(flushed);
  const bool own_verifier = delays();
  if (own_verifier) args.stability = Stability::file_sync;
  WriteReply reply = co_await parts_.cache.serve(caller, args);
  if (own_verifier) reply.verifier = verifier_;
  if (reply.ok() && reply.count == 0 && !args.data.empty())
    reply.status = Status::io;  // Its caller would go on for ever.
  co_return reply;
}

Task<CommitReply> DelayedWrites::commit(Caller caller, CommitArgs args) {
  const FileErrors::Writer writer = parts_.errors.writer(caller);
  if (may_delay_) co_await parts_.link.root();
  // Our new verifier makes the caller send again what the last run took, which it must not if that has lost.
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file);
      dirty && dirty->is_recovered() && dirty->is_exclusive())
    std::ignore = co_await parts_.flusher.make_clean(args.file);
  const Status stable = co_await make_stable(caller, args.file, writer);
  if (parts_.errors.refuse_commit(args.file, writer)) co_return failure<CommitReply>(Status::io);
  if (stable != Status::ok) co_return failure<CommitReply>(stable);
  CommitReply reply{.verifier = verifier_};
  if (!delays()) {
    reply = co_await parts_.cache.serve(caller, args);
  } else if (const Node* node = parts_.cache.usable(args.file)) {
    reply.wcc.after = node->attributes;
  }
  if (reply.wcc.after) parts_.view.overlay(args.file, *reply.wcc.after);
  co_return reply;
}

// For a change of neither size nor mtime. Only a new mode or owner that still lets the delayed changes in may overtake
// them.
bool DelayedWrites::needs_flush_first(const SetattrArgs& args) {
  const NewAttributes& changes = args.changes;
  const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file);
  const Node* node = parts_.metadata.find(args.file);
  if (dirty == nullptr || node == nullptr || args.guard || dirty->has_append()) return true;
  const uint32_t writer = dirty->writer().uid;
  return (changes.mode.value_or(0) & kPrivilegeBits) != 0 || writer != node->attributes.uid ||
         (writer != 0 && changes.uid.value_or(writer) != writer);
}

Task<std::optional<SetattrReply>> DelayedWrites::try_to_delay(Caller caller, SetattrArgs args,
                                                              FileErrors::Writer writer) {
  if (!only_resizes(args)) co_return std::nullopt;
  if (parts_.dirty.has_resized(caller.request)) {
    const GetattrArgs getattr{args.file};
    const FileReply now = co_await parts_.view.pass(caller, getattr, Use::browse);
    co_return SetattrReply{{now.status}, {.after = now.attributes}};
  }
  const Edit resize{args.file, args.changes.size};
  const std::optional<Wcc> delayed = co_await delay(caller, resize, writer);
  if (!delayed) co_return std::nullopt;
  const Status stable = co_await sync_journal(caller, args.file, writer);
  co_return SetattrReply{{stable}, *delayed};
}

Task<SetattrReply> DelayedWrites::go_through(Caller caller, SetattrArgs args, FileErrors::Writer writer) {
  const auto going_through = co_await changing_.shared(args.file);
  Status flushed = Status::ok;
  if (args.changes.size || args.changes.mtime.how != NewTime::How::keep) {
    flushed = co_await make_clean_for_change(args.file, writer);
  } else if (needs_flush_first(args)) {
    flushed = co_await parts_.flusher.make_clean_for_good(args.file);
  }
  if (flushed != Status::ok) co_return failure<SetattrReply>(flushed);
  // A directory origin without privilege reaches a file only by its path.
  if (const Node* node = parts_.metadata.find(args.file); node != nullptr &&
                                                          node->attributes.type == FileType::directory &&
                                                          (args.changes.mode.value_or(S_IXUSR) & S_IXUSR) == 0) {
    std::ignore = co_await parts_.name_flusher.flush_with_content();
  }
  co_return co_await parts_.view.pass(caller, args);
}

}  // namespace tailorfs
