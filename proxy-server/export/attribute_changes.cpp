#include "proxy-server/export/attribute_changes.h"

#include <sys/stat.h>

#include "proxy-server/export/origin_writer.h"

namespace tailorfs {
namespace {

Versions::Change kind_of(const NewAttributes& changes) {
  if (changes.size) return Versions::Change::content;
  return changes.mtime.how == NewTime::How::keep ? Versions::Change::attributes : Versions::Change::mtime;
}

}  // namespace

Task<SetattrReply> AttributeChanges::serve(Caller caller, SetattrArgs args, const link::NameChange* delayed) {
  const auto sending = co_await parts_.intents.lock(caller);
  if (!sending) co_return failure<SetattrReply>(Fence::kStopped);
  if (const auto first = parts_.intents.outcome_of(caller.request)) {
    const Inspector::AttrResult now = co_await parts_.inspector.lock_and_look(caller, args.file);
    co_return SetattrReply{{first->status}, {.after = now.attributes}};
  }

  const FileLocks::Held held = co_await parts_.inspector.locks().exclusive(caller, args.file);
  if (!held) co_return failure<SetattrReply>(held.status);
  const Inspector::AttrResult before = co_await parts_.inspector.look(caller, args.file);
  if (!before.attributes) co_return failure<SetattrReply>(before.status);
  if (args.guard && *args.guard != before.attributes->ctime) {
    co_return SetattrReply{{Status::not_sync}, {Wcc::Before::of(*before.attributes), before.attributes}};
  }
  args.guard.reset();  // The origin does not know the ctime that we present.
  if (delayed != nullptr) {
    if (const bool is_foreseen = co_await replaces_what_was_seen(caller, delayed, before); !is_foreseen) {
      parts_.intents.close(caller.request, {Status::overtaken});
      co_return failure<SetattrReply>(Status::overtaken);
    }
  }

  const bool resizes = args.changes.size.has_value();
  if (resizes) {
    if (const Status ended = co_await parts_.bases.end_run(args.file); ended != Status::ok)
      co_return failure<SetattrReply>(ended);
  }
  Intents::Intent intent{.credential = caller.credential, .attributes = args.changes};
  // Looking cannot tell whether the origin allowed a change that alters nothing, so that one is sent again.
  if (!is_in_effect(args.changes, *before.attributes)) intent.file = args.file;
  if (!resizes) parts_.inspector.expect_change(args.file, before, kind_of(args.changes));
  const Intents::Outcome outcome = co_await parts_.intents.perform(caller, args, intent);
  // A WRITE makes no intent, and would spoil what looking can tell.
  if (resizes && parts_.intents.outcome_of(caller.request)) co_await parts_.store.sync_at_any_cost();

  auto reply = failure<SetattrReply>(outcome.status);
  if (!reply.ok()) {
    const Inspector::AttrResult after = co_await parts_.inspector.look_if_unchanged(caller, args.file, before);
    reply.wcc.after = after.attributes;
    if (after.attributes) {
      parts_.inspector.expect_nothing(args.file, before);
      co_return reply;
    }
  }
  reply.wcc = co_await parts_.inspector.look_after(caller, args.file, before, kind_of(args.changes));
  if (!reply.ok()) reply.wcc.before.reset();  // Some part may have happened.
  co_return reply;
}

Task<bool> AttributeChanges::replaces_what_was_seen(Caller caller, const link::NameChange* change,
                                                    Inspector::AttrResult sight) {
  const NewAttributes& wanted = change->attributes;
  if (!change->prior || !sight.attributes) co_return false;
  const Attributes& now = *sight.attributes;
  const link::NameChange::Prior& prior = *change->prior;
  // The client's own writes may clear the set-id bits.
  const auto agrees = [](std::optional<uint32_t> next, uint32_t seen, uint32_t found, uint32_t bits = UINT32_MAX) {
    return !next || ((found ^ seen) & bits) == 0 || found == *next;
  };
  if (!agrees(wanted.mode, prior.mode, now.mode, ACCESSPERMS) || !agrees(wanted.uid, prior.uid, now.uid) ||
      !agrees(wanted.gid, prior.gid, now.gid)) {
    co_return false;
  }
  // An mtime may be the only trace of another writer.
  if (now.type != FileType::regular || wanted.mtime.how == NewTime::How::keep) co_return true;
  co_return co_await parts_.bases.is_unchanged(caller, change->file, prior.state, sight);
}

Task<Inspector::AttrResult> AttributeChanges::stamp(Caller caller, link::NamesArgs::Stamp times) {
  const FileLocks::Held held = co_await parts_.inspector.locks().exclusive(caller, times.file);
  if (!held) co_return Inspector::AttrResult{held.status};
  const Inspector::AttrResult before = co_await parts_.inspector.look(caller, times.file);
  if (!before.attributes) co_return before;

  // Only we keep the ctime, so the origin hears of nothing but a new mtime.
  Inspector::AttrResult after = before;
  if (times.mtime && before.attributes->type != FileType::regular && before.attributes->mtime != *times.mtime) {
    OriginWriter writer(parts_.origin, caller, times.file);
    while (writer.needs_try()) co_await writer.set_mtime(*before.attributes, *times.mtime);
    after = co_await parts_.inspector.ask_origin(caller, times.file);
  }
  parts_.inspector.note_change(caller, times.file, before, after, Versions::Change::mtime, times.ctime);
  co_return after;
}

}  // namespace tailorfs
