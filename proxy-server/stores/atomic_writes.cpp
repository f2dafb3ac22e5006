#include "proxy-server/stores/atomic_writes.h"

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

constexpr std::string_view kPlanPrefix = "w";
constexpr Duration kPauseWhenStuck = 1s;

std::string plan_key(RequestId request) { return std::string(kPlanPrefix) + pack(request); }

// Without a base, what lies between the blocks must become zeros, as far as the old content reaches.
std::vector<RewritePlan::Piece> pieces_of(const link::StoreArgs& args, const Staging* staged, uint64_t old_size) {
  std::map<uint64_t, std::string_view> blocks;
  for (const auto& [offset, data] : args.blocks) blocks.emplace(offset, data.view());
  if (staged != nullptr) {
    for (const uint64_t offset : staged->blocks) blocks.emplace(offset, "");
  }

  std::vector<RewritePlan::Piece> pieces;
  uint64_t done = 0;
  const auto add = [&](uint64_t begin, uint64_t end, std::string_view data) {
    if (begin >= end) return;
    if (pieces.empty() || begin != done || !data.empty()) pieces.push_back({begin, 0, std::string(data)});
    pieces.back().length += end - begin;
    done = end;
  };
  const uint64_t to_clear = args.base == Version::none ? std::min(old_size, args.size) : 0;
  for (const auto& [offset, data] : blocks) {
    add(done, std::min(offset, to_clear), "");
    add(offset, std::min(offset + link::kStoreBlock, args.size), data);
  }
  add(done, to_clear, "");
  return pieces;
}

}  // namespace

void AtomicWrites::recover() {
  std::set<std::string> needed;
  std::vector<std::pair<RequestId, RewritePlan>> open;
  for (const KeyValueStore::Entry& entry : parts_.store.scan(kPlanPrefix, "", SIZE_MAX)) {
    const auto request = unpack<RequestId>(std::string_view(entry.key).substr(kPlanPrefix.size()));
    auto plan = unpack<RewritePlan>(entry.value);
    if (!request || !plan) continue;
    needed.insert(plan->staging);
    open.emplace_back(*request, std::move(*plan));
  }
  stagings_.sweep(needed);
  for (auto& [request, plan] : open) resuming_.spawn(resume(request, std::move(plan)));
}

// Nobody else holds a lock yet, so it has both before its first wait.
Task<void> AtomicWrites::resume(RequestId request, RewritePlan plan) {
  const Caller caller{plan.credential, request};
  const auto sending = co_await parts_.intents.lock(caller);
  const FileLocks::Held held = co_await parts_.inspector.locks().exclusive(caller, plan.file);
  Stagings::Pointer staged;
  for (log::Trouble trouble; !plan.staging.empty() && staged == nullptr;) {
    const Result<Stagings::Pointer> reopened = co_await stagings_.reopen(plan.staging, plan.checksums);
    if (reopened) {
      staged = *reopened;
      break;
    }
    trouble.report(reopened.error().message + "; a half stored file is held back until it is removed at the origin");
    const Inspector::AttrResult sight = co_await parts_.inspector.look(caller, plan.file);
    if (sight.status == Status::stale) co_return parts_.store.erase(plan_key(request));
    co_await runtime_.sleep(kPauseWhenStuck);
  }
  const Inspector::AttrResult before = co_await parts_.inspector.look(caller, plan.file);
  Rewrite survey(parts_.origin, stagings_, plan, staged, false);
  bool is_overtaken = false;
  if (before.attributes) is_overtaken = co_await survey.is_overtaken(*before.attributes);
  if (is_overtaken && plan.size) {
    log::warning("a file was changed at the origin while a store of it was interrupted; that store is given up");
    co_return co_await end_plan(request, Status::overtaken, staged);
  }
  if (is_overtaken) {
    plan.old_size = plan.pieces.at(0).offset = before.attributes->size;
    plan.old_mtime = before.attributes->mtime;
    parts_.store.put(plan_key(request), pack(plan));
    co_await parts_.store.sync_at_any_cost();
  }
  co_await carry_out(request, &plan, staged, false);
  co_await parts_.inspector.look_after(caller, plan.file, before, Versions::Change::content);
}

Task<Reply> AtomicWrites::serve(Caller caller, link::StageArgs args) {
  const Stagings::Key key{caller.client, args.staging};
  Stagings::Pointer staging = stagings_.find(key);
  if (staging == nullptr) {
    const Result<Stagings::Pointer> made = stagings_.make();
    if (!made) co_return failure<Reply>(from_errno(made.error().code));
    stagings_.put(key, staging = *made);
  }
  if (const Result<void> written = co_await staging->write(args.blocks); !written) {
    log::warning("cannot stage a store: {}", written.error().message);
    stagings_.erase(key);
    co_return failure<Reply>(from_errno(written.error().code));
  }
  for (const auto& block : args.blocks) staging->blocks.insert(block.offset);
  fault_point("store-staged");
  co_return Reply();
}

Task<SetattrReply> AtomicWrites::serve(Caller caller, link::StoreArgs args) {
  const Stagings::Key key{caller.client, args.staging};
  const Stagings::Pointer staged = args.staged_blocks == 0 ? nullptr : stagings_.find(key);
  const Planner planner = [&](const Attributes& now, RewritePlan& plan) {
    if ((staged == nullptr ? 0 : staged->blocks.size()) != args.staged_blocks) return Status::staging_gone;
    if (args.base != Version::none && args.base != now.version) return Status::base_gone;
    plan.pieces = pieces_of(args, staged.get(), now.size);
    plan.size = args.size;
    plan.mtime = args.mtime;
    return Status::ok;
  };
  const SetattrReply reply = co_await change(caller, args.file, args.guard, staged, planner);
  if (reply.status != Status::base_gone && !Fence::stops(caller)) stagings_.erase(key);
  co_return reply;
}

Task<WriteReply> AtomicWrites::append(Caller caller, WriteArgs args) {
  const Planner planner = [&](const Attributes& /*now*/, RewritePlan& plan) {
    plan.pieces.push_back({plan.old_size, args.data.size(), std::string(args.data.view())});
    return Status::ok;
  };
  const SetattrReply changed = co_await change(caller, args.file, std::nullopt, nullptr, planner);
  co_return WriteReply{{changed.status}, changed.wcc, static_cast<uint32_t>(args.data.size()), Stability::file_sync};
}

Task<SetattrReply> AtomicWrites::change(Caller caller, Handle file, std::optional<Wcc::Before> base,
                                        Stagings::Pointer staged, Planner planner) {
  if (caller.request.empty()) co_return failure<SetattrReply>(Status::invalid);
  const auto sending = co_await parts_.intents.lock(caller);
  if (!sending) co_return failure<SetattrReply>(Fence::kStopped);
  if (const auto first = parts_.intents.outcome_of(caller.request)) {
    const Inspector::AttrResult now = co_await parts_.inspector.lock_and_look(caller, file);
    co_return SetattrReply{{first->status}, {.after = now.attributes}};
  }
  if (staged != nullptr) {
    const Result<void> synced = co_await staged->sync();
    if (!synced) co_return failure<SetattrReply>(from_errno(synced.error().code));
  }

  const FileLocks::Held held = co_await parts_.inspector.locks().exclusive(caller, file);
  if (!held) co_return failure<SetattrReply>(held.status);
  const Inspector::AttrResult before = co_await parts_.inspector.look(caller, file);
  if (!before.attributes) co_return failure<SetattrReply>(before.status);
  RewritePlan plan{caller.credential, file, before.attributes->size, before.attributes->mtime};
  if (staged != nullptr) {
    plan.staging = staged->name();
    plan.checksums = staged->checksums();
  }
  bool is_unchanged = true;
  if (base) is_unchanged = co_await parts_.bases.is_unchanged(caller, file, *base, before);
  Status status = is_unchanged ? planner(*before.attributes, plan) : Status::overtaken;
  if (status == Status::ok) status = co_await record(caller, &plan, staged);
  if (status != Status::ok) co_return SetattrReply{{status}, {.after = before.attributes}};

  fault_point("store-recorded");
  auto reply = failure<SetattrReply>(co_await carry_out(caller.request, &plan, staged, true));
  reply.wcc = co_await parts_.inspector.look_after(caller, file, before, Versions::Change::content);
  co_return reply;
}

Task<Status> AtomicWrites::record(Caller caller, const RewritePlan* plan, Stagings::Pointer staged) {
  const WriteArgs may_i{plan->file};
  const WriteReply allowed = co_await parts_.origin.call(caller, may_i);
  if (!allowed.ok()) co_return allowed.status;
  if (const Status ended = co_await parts_.bases.end_run(plan->file); ended != Status::ok) co_return ended;

  if (staged != nullptr) staged->is_kept = true;
  parts_.store.put(plan_key(caller.request), pack(*plan));
  const Result<void> synced = co_await parts_.store.sync();
  if (synced) co_return Status::ok;
  parts_.store.erase(plan_key(caller.request));
  if (staged != nullptr) staged->is_kept = false;
  co_return Status::server_fault;
}

Task<Status> AtomicWrites::carry_out(RequestId request, const RewritePlan* plan, Stagings::Pointer staged,
                                     bool is_first) {
  Rewrite rewrite(parts_.origin, stagings_, *plan, staged, is_first);
  Status status = Status::ok;
  for (log::Trouble trouble;;) {
    status = co_await rewrite.apply();
    if (status == Status::ok || status == Status::stale) break;
    if (const bool undone = co_await rewrite.undo(); undone) break;
    trouble.report(fmt::format(
        "the origin lets a store neither finish nor go back ({}); calls on that file wait until this is mended there",
        describe(status)));
    co_await runtime_.sleep(kPauseWhenStuck);
  }
  // To a client, a fault of the server means that the change may have been made.
  if (status == Status::server_fault) status = Status::io;
  fault_point("store-applied");
  co_await end_plan(request, status, staged);
  co_return status;
}

// A plan that came back after a crash would overwrite whatever follows it.
Task<void> AtomicWrites::end_plan(RequestId request, Status outcome, Stagings::Pointer staged) {
  parts_.intents.close(request, {outcome});
  parts_.store.erase(plan_key(request));
  co_await parts_.store.sync_at_any_cost();
  if (staged != nullptr) staged->is_kept = false;
}

}  // namespace tailorfs
