#include "proxy-server/export/base_guard.h"

#include "rpc/link/delayed_names.h"

namespace tailorfs {
namespace {

std::string run_key(const Handle& file) { return pack('r', file); }

}  // namespace

Task<bool> BaseGuard::is_unchanged(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now) {
  if (!now.attributes) co_return false;
  if (now.attributes->version == base.version) co_return true;

  const std::optional<Run> run = run_from(caller, file, base);
  if (run) std::tie(base.size, base.mtime) = std::tie(run->size, run->mtime);
  if (now.attributes->size == base.size && now.attributes->mtime == base.mtime) {
    if (run && history_.last_writer(file, now.state()) == caller.client) co_return true;
    if (history_.has_content_of(file, now.state(), base)) co_return true;
  }
  if (run) co_return co_await is_spoilt_by_crash(*run, caller, file);
  // The origin may have rounded the time of a new file, whose version we never knew.
  co_return link::is_minted(file) && base.size == 0 && now.attributes->size == 0;
}

std::optional<BaseGuard::Run> BaseGuard::run_from(const Caller& caller, const Handle& file, const Wcc::Before& base) {
  const auto run = store_.load<Run>(run_key(file));
  return run && run->client == caller.client && run->base == base.version ? run : std::nullopt;
}

Task<bool> BaseGuard::is_spoilt_by_crash(Run run, Caller caller, Handle file) {
  if (!run.open) co_return false;
  if (run.epoch != epoch_) co_return true;
  if (!run.verifier) co_return false;
  const CommitArgs commit{file};
  const CommitReply probe = co_await origin_.call(caller, commit);
  co_return probe.ok() && probe.verifier != run.verifier;
}

Task<Status> BaseGuard::open_run(Caller caller, Handle file, Wcc::Before base, Inspector::AttrResult now, Run* run) {
  if (const bool is_ours = co_await is_unchanged(caller, file, base, now); !is_ours) {
    // An open run could explain the other writer's work after a restart. With none, the next replay might pass.
    if (std::optional<Run> lost = run_from(caller, file, base)) {
      lost->open = false;
      save_run(file, *lost, now);
    }
    co_return Status::overtaken;
  }
  const Run fresh{caller.client, base.version, now.attributes->size, now.attributes->mtime};
  *run = run_from(caller, file, base).value_or(fresh);
  if (run->open && run->epoch == epoch_) co_return Status::ok;
  const Run earlier = *run;
  run->open = true;
  run->epoch = epoch_;
  save_run(file, *run, now);
  if (const Result<void> synced = co_await store_.sync(); synced) co_return Status::ok;
  save_run(file, earlier, now);  // The next call must not take it for durable.
  co_return Status::server_fault;
}

void BaseGuard::save_run(const Handle& file, const Run& run, const Inspector::AttrResult& now) {
  store_.put(run_key(file), pack(run));
  history_.set_flushing(file, now.state(), run.open && run.epoch == epoch_);
}

Task<Status> BaseGuard::end_run(Handle file) {
  const std::string key = run_key(file);
  store_.erase(key);
  if (store_.is_saved(key)) co_return Status::ok;
  const Result<void> synced = co_await store_.sync();
  co_return synced ? Status::ok : Status::server_fault;
}

void BaseGuard::forget(const Handle& file) { store_.erase(run_key(file)); }

}  // namespace tailorfs
