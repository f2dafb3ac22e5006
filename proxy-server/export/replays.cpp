#include "proxy-server/export/replays.h"

#include "common/base/fault_point.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {
namespace {

constexpr std::string_view kHistoryEpochKey = "K";

std::string run_key(const Handle& file) { return pack('r', file); }

}  // namespace

Task<Status> keep_mtime(Handles* origin, Caller caller, Handle file, Attributes now, WallTime mtime) {
  const SetattrArgs args{file, {.mtime = {NewTime::How::given, mtime}}};
  if (caller.credential.uid == 0) {
    const SetattrReply as_root = co_await origin->call(caller, args);
    if (as_root.ok() || as_root.status == Status::interrupted) co_return as_root.status;
  }
  const Caller owner{{now.uid, now.gid}};
  const SetattrReply reply = co_await origin->call(owner, args);
  co_return reply.status;
}

Replays::Replays(Handles& origin, Inspector& inspector, KeyValueStore& store, uint64_t epoch)
    : origin_(origin),
      inspector_(inspector),
      store_(store),
      epoch_(epoch),
      first_epoch_with_history_(store.load<uint64_t>(kHistoryEpochKey).value_or(epoch)) {
  store.put(std::string(kHistoryEpochKey), pack(first_epoch_with_history_));
}

Task<link::ReplayReply> Replays::apply(Caller caller, link::ReplayArgs args) {
  const FileLocks::Held held = co_await inspector_.locks().exclusive(caller, args.file);
  if (!held) co_return failure<link::ReplayReply>(held.status);
  const Inspector::AttrResult before = co_await inspector_.look(caller, args.file);
  if (!before.attributes) co_return failure<link::ReplayReply>(before.status);

  Run run;
  if (args.base) {
    const Status entered = co_await enter_run(caller, args.file, *args.base, before, &run);
    if (entered != Status::ok) co_return failure<link::ReplayReply>(entered);
  } else if (const auto ended = co_await end_run(args.file); !ended) {
    co_return failure<link::ReplayReply>(Status::server_fault);
  }

  fault_point("replay-entered");
  link::ReplayReply reply = co_await change(caller, args, *before.attributes);
  fault_point("replay-applied");
  bool is_committed = reply.ok() && args.commit;
  if (!reply.ok() && args.base) {
    // A refusal may last for days, and an open run would explain a direct writer's work all that time.
    const CommitArgs commit{args.file};
    const CommitReply committed = co_await origin_.call(caller, commit);
    is_committed = committed.ok();
  }
  std::optional<WallTime> ctime;
  if (reply.ok() && args.base && args.finish) ctime = args.finish->ctime;
  reply.wcc = co_await inspector_.look_after(caller, args.file, before, Versions::Change::content, ctime);
  if (!reply.ok()) reply.wcc.before.reset();  // Some part may have happened.

  if (args.base && reply.wcc.after) {
    run.size = reply.wcc.after->size;
    run.mtime = reply.wcc.after->mtime;
    run.open = !is_committed;
    if (reply.ok() && (args.commit || !args.extents.empty())) run.verifier = reply.verifier;
    store_.put(run_key(args.file), pack(run));
  }
  co_return reply;
}

std::optional<Replays::Run> Replays::run_from(const Caller& caller, const Handle& file, const Wcc::Before& base) {
  const auto run = store_.load<Run>(run_key(file));
  return run && run->client == caller.client && run->base == base.version ? run : std::nullopt;
}

Task<bool> Replays::is_as_left(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now) {
  if (!now.attributes) co_return false;
  const std::optional<Run> run = store_.load<Run>(run_key(file));
  const bool continues = run && run->client == caller.client && run->base == base.version;
  if (continues) std::tie(base.size, base.mtime) = std::tie(run->size, run->mtime);
  if (inspector_.is_unchanged(caller, file, now, base)) co_return true;

  // The history lacks the end of any client's run that a crash of ours left open, and all runs of the first release.
  const bool is_unrecorded =
      run && ((run->open && run->epoch != epoch_) || (continues && run->epoch < first_epoch_with_history_));
  if (is_unrecorded && now.attributes->size == base.size && now.attributes->mtime == base.mtime) co_return true;
  if (continues) co_return co_await is_spoilt_by_crash(*run, caller, file);
  // The origin may have rounded the time of a new file, whose version we never knew.
  co_return link::is_minted(file) && base.size == 0 && now.attributes->size == 0;
}

Task<Status> Replays::enter_run(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now, Run* run) {
  if (const bool ours = co_await is_as_left(caller, file, base, now); !ours) {
    // An open run could explain the other writer's work after a restart. With none, the next batch might pass.
    if (std::optional<Run> lost = run_from(caller, file, base)) {
      lost->open = false;
      store_.put(run_key(file), pack(*lost));
    }
    co_return Status::overtaken;
  }
  const Run fresh{caller.client, base.version, now.attributes->size, now.attributes->mtime};
  *run = run_from(caller, file, base).value_or(fresh);
  if (run->open && run->epoch == epoch_) co_return Status::ok;
  const Run earlier = *run;
  run->open = true;
  run->epoch = epoch_;
  store_.put(run_key(file), pack(*run));
  if (const Result<void> synced = co_await store_.sync(); synced) co_return Status::ok;
  store_.put(run_key(file), pack(earlier));  // The next call must not take it for durable.
  co_return Status::server_fault;
}

Task<bool> Replays::is_spoilt_by_crash(Run run, Caller caller, Handle file) {
  if (!run.open) co_return false;
  if (run.epoch != epoch_) co_return true;
  if (!run.verifier) co_return false;
  const CommitArgs commit{file};
  const CommitReply probe = co_await origin_.call(caller, commit);
  co_return probe.ok() && probe.verifier != run.verifier;
}

Task<Result<void>> Replays::end_run(Handle file) {
  const std::string key = run_key(file);
  store_.erase(key);
  if (store_.is_saved(key)) co_return {};
  co_return co_await store_.sync();
}

void Replays::forget(const Handle& file) { store_.erase(run_key(file)); }

Task<Status> Replays::write(Caller caller, WriteArgs args, std::vector<Verifier>* verifiers) {
  while (!args.data.empty()) {
    const WriteReply written = co_await origin_.call(caller, args);
    if (!written.ok()) co_return written.status;
    verifiers->push_back(written.verifier);
    args.offset += written.count;
    args.data = args.data.slice(written.count);
  }
  co_return Status::ok;
}

Task<link::ReplayReply> Replays::change(Caller caller, link::ReplayArgs args, Attributes before) {
  // Every step may be repeated, so whatever a crash of the origin leaves in doubt starts them all again.
  for (std::vector<Verifier> verifiers;; verifiers.clear()) {
    std::vector<uint64_t> sizes;
    if (args.resize && args.resize->cut < args.resize->size) sizes.push_back(args.resize->cut);
    if (args.resize) sizes.push_back(args.resize->size);
    Status status = Status::ok;
    for (size_t i = 0; i < sizes.size() && status == Status::ok; ++i) {
      const SetattrArgs resize{args.file, {.size = sizes[i]}};
      const SetattrReply resized = co_await origin_.call(caller, resize);
      status = resized.status;
    }
    for (size_t i = 0; i < args.extents.size() && status == Status::ok; ++i) {
      const WriteArgs extent{args.file, args.extents[i].offset, Stability::unstable, args.extents[i].data};
      status = co_await write(caller, extent, &verifiers);
      fault_point("replay-wrote");
    }
    if (args.commit && status == Status::ok) {
      const CommitArgs commit{args.file};
      const CommitReply committed = co_await origin_.call(caller, commit);
      status = committed.status;
      verifiers.push_back(committed.verifier);
    }
    if (args.finish && status == Status::ok) {
      const Status kept = co_await keep_mtime(&origin_, caller, args.file, before, args.finish->mtime);
      if (kept == Status::interrupted) continue;
    }

    if (status == Status::interrupted) continue;
    auto reply = failure<link::ReplayReply>(status);
    if (!reply.ok() || verifiers.empty()) co_return reply;
    reply.verifier = verifiers.back();
    if (std::ranges::count(verifiers, reply.verifier) == std::ssize(verifiers)) co_return reply;
  }
}

}  // namespace tailorfs
