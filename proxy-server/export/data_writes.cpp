#include "proxy-server/export/data_writes.h"

#include "common/base/fault_point.h"
#include "common/base/hash.h"
#include "proxy-server/export/origin_writer.h"

namespace tailorfs {
namespace {

Task<void> replay_at_origin(OriginWriter* writer, const link::ReplayArgs* args, Attributes before) {
  while (writer->needs_try()) {
    if (args->resize && args->resize->cut < args->resize->size) co_await writer->resize(args->resize->cut);
    if (args->resize) co_await writer->resize(args->resize->size);
    for (const link::ReplayArgs::Extent& extent : args->extents) {
      co_await writer->write(extent.offset, extent.data);
      fault_point("replay-wrote");
    }
    if (args->commit) co_await writer->commit();
    if (args->finish) co_await writer->set_mtime(before, args->finish->mtime);
  }
}

}  // namespace

Verifier DataWrites::note_verifier(Verifier origin) {
  if (std::exchange(origin_verifier_, origin).value_or(origin) != origin) {
    ++origin_restarts_;
    scope_.spawn(look_again(versions_.replace_uncommitted()));
  }
  // While we were away, the origin may have restarted and kept its verifier.
  return Verifier{hash64(pack(origin, parts_.clock.epoch()))};
}

Task<void> DataWrites::look_again(std::vector<Handle> files) {
  const Caller self{own_credential()};
  for (const Handle& file : files) co_await parts_.inspector.lock_and_look(self, file);
}

// Delayed changes will rest on the attributes in this reply. Opening a file to write can move its ctime, as when
// overlayfs copies it up, so they come from a look afterwards.
Task<WriteReply> DataWrites::probe(Caller caller, WriteArgs empty, Inspector::AttrResult before) {
  parts_.inspector.expect_change(empty.file, before, Versions::Change::attributes);
  WriteReply reply = co_await parts_.origin.call(caller, empty);
  if (reply.ok()) reply.verifier = note_verifier(reply.verifier);
  const Inspector::AttrResult after = co_await parts_.inspector.look(caller, empty.file);
  if (!after.attributes) {
    if (after.status != Status::stale) parts_.inspector.expect_nothing(empty.file, before);
    co_return failure<WriteReply>(after.status);
  }
  reply.wcc = {Wcc::Before::of(*after.attributes), after.attributes};
  co_return reply;
}

Task<WriteReply> DataWrites::serve(Caller caller, WriteArgs args) {
  const FileLocks::Held held = co_await parts_.inspector.locks().exclusive(caller, args.file);
  if (!held) co_return failure<WriteReply>(held.status);
  const Inspector::AttrResult before = co_await parts_.inspector.look(caller, args.file);
  if (!before.attributes) co_return failure<WriteReply>(before.status);
  if (args.data.empty()) co_return co_await probe(caller, args, before);
  if (const Status ended = co_await parts_.bases.end_run(args.file); ended != Status::ok)
    co_return failure<WriteReply>(ended);

  const uint64_t restarts = origin_restarts_;
  WriteReply reply = co_await parts_.origin.call(caller, args);
  if (reply.ok()) reply.verifier = note_verifier(reply.verifier);
  if (reply.status == Status::access || reply.status == Status::read_only) {
    reply.wcc = {Wcc::Before::of(*before.attributes), before.attributes};
    co_return reply;
  }
  reply.wcc = co_await parts_.inspector.look_after(caller, args.file, before, Versions::Change::content);
  if (reply.stability == Stability::unstable) versions_.set_uncommitted(args.file, true);
  // Some part may have been written, or something earlier lost.
  if (!reply.ok() || origin_restarts_ != restarts) reply.wcc.before.reset();
  co_return reply;
}

Task<CommitReply> DataWrites::serve(Caller caller, CommitArgs args) {
  const Timestamp start = parts_.clock.tick();
  const CommitArgs whole{args.file};
  CommitReply reply = co_await parts_.origin.call(caller, whole);
  if (reply.ok()) {
    reply.verifier = note_verifier(reply.verifier);
    if (!parts_.inspector.changed_since(args.file, start)) versions_.set_uncommitted(args.file, false);
  }
  const Inspector::AttrResult sight = co_await parts_.inspector.lock_and_look(caller, args.file);
  reply.wcc = {.after = sight.attributes};
  co_return reply;
}

Task<link::ReplayReply> DataWrites::serve(Caller caller, link::ReplayArgs args) {
  const uint64_t restarts = origin_restarts_;
  const FileLocks::Held held = co_await parts_.inspector.locks().exclusive(caller, args.file);
  if (!held) co_return failure<link::ReplayReply>(held.status);
  const Inspector::AttrResult before = co_await parts_.inspector.look(caller, args.file);
  if (!before.attributes) co_return failure<link::ReplayReply>(before.status);

  BaseGuard::Run run;
  Task<Status> entering =
      args.base ? parts_.bases.open_run(caller, args.file, *args.base, before, &run) : parts_.bases.end_run(args.file);
  if (const Status entered = co_await entering; entered != Status::ok) co_return failure<link::ReplayReply>(entered);

  fault_point("replay-entered");
  OriginWriter writer(parts_.origin, caller, args.file);
  co_await replay_at_origin(&writer, &args, *before.attributes);
  fault_point("replay-applied");
  auto reply = failure<link::ReplayReply>(writer.status());
  bool is_committed = reply.ok() && args.commit;
  if (!reply.ok() && args.base) {
    // A refusal may last for days, and an open run would explain a direct writer's work all that time.
    OriginWriter closer(parts_.origin, caller, args.file);
    while (closer.needs_try()) co_await closer.commit();
    is_committed = closer.ok();
  }

  std::optional<WallTime> ctime;
  if (reply.ok() && args.base && args.finish) ctime = args.finish->ctime;
  Inspector::AttrResult after = co_await parts_.inspector.ask_origin(caller, args.file);
  reply.wcc = parts_.inspector.note_change(caller, args.file, before, after, Versions::Change::content, ctime);
  const std::optional<Verifier> verifier = reply.ok() ? writer.verifier() : std::nullopt;
  if (args.base && after.attributes) {
    std::tie(run.size, run.mtime) = std::tie(after.attributes->size, after.attributes->mtime);
    run.open = !is_committed;
    if (verifier) run.verifier = verifier;
    parts_.bases.save_run(args.file, run, after);
  }
  if (verifier) {
    reply.verifier = note_verifier(*verifier);
    versions_.set_uncommitted(args.file, !args.commit);
  }
  // Some part may have happened, or something earlier been lost.
  if (!reply.ok() || (verifier && origin_restarts_ != restarts)) reply.wcc.before.reset();
  co_return reply;
}

}  // namespace tailorfs
