#include "proxy-server/export/inspector.h"

namespace tailorfs {

Inspector::Inspector(Runtime& runtime, KeyValueStore& store, Handles& origin, Versions& versions, LogicalClock& clock)
    : origin_(origin),
      versions_(versions),
      clock_(clock),
      locks_(runtime),
      history_(store, clock.epoch() > 1 ? runtime.wall_time() : WallTime()),
      last_change_(kSlots) {}

Task<Inspector::AttrResult> Inspector::ask_origin(Caller caller, Handle file) {
  const AccessArgs what_may_i{file};
  const AccessReply access = co_await origin_.call(caller, what_may_i);
  AttrResult sight{access.status, access.attributes};
  if (sight.status != Status::stale && !(access.ok() && access.attributes)) {
    const GetattrArgs getattr{file};
    const FileReply plain = co_await origin_.call(caller, getattr);
    sight = {plain.status, plain.attributes};
  }
  // Some servers still answer for a file that they hold open.
  if (sight.status == Status::ok && sight.attributes->links == 0) sight.status = Status::stale;
  if (sight.status != Status::ok) co_return AttrResult{sight.status};
  if (access.ok()) sight.attributes->access = access.granted;
  sight.stamp = stamp_of(*sight.attributes);
  sight.origin_ctime = sight.attributes->ctime;
  co_return sight;
}

Task<Inspector::AttrResult> Inspector::look(Caller caller, Handle file) {
  AttrResult sight = co_await ask_origin(caller, file);
  if (sight.attributes) {
    versions_.present(file, *sight.attributes);
    history_.seen(file, {*sight.attributes, sight.origin_ctime});
    sight.attributes->seen = clock_.tick();
    observer_->seen(file, &*sight.attributes);
  } else if (sight.status == Status::stale) {
    versions_.forget(file);
    history_.forget(file);
    observer_->seen(file, nullptr);
  }
  co_return sight;
}

Task<Wcc> Inspector::look_after(Caller caller, Handle file, AttrResult before, Versions::Change change,
                                std::optional<WallTime> ctime) {
  AttrResult after = co_await ask_origin(caller, file);
  last_change_[slot(file)] = clock_.tick();
  if (!after.attributes) {
    versions_.forget(file);
    observer_->changed(file, nullptr, ClientId::none);
    co_return Wcc{};
  }
  const Attributes* earlier = before.attributes ? &*before.attributes : nullptr;
  versions_.present_changed(file, *after.attributes, earlier, change, ctime);
  const ContentHistory::State state{*after.attributes, after.origin_ctime};
  if (change == Versions::Change::content) {
    history_.written(file, state, earlier, caller.client);
  } else {
    history_.seen(file, state);
  }
  after.attributes->seen = clock_.tick();
  observer_->changed(file, &*after.attributes, caller.client);
  Wcc wcc{.after = after.attributes};
  if (earlier != nullptr) wcc.before = Wcc::Before::of(*earlier);
  co_return wcc;
}

Task<Inspector::AttrResult> Inspector::look_if_unchanged(Caller caller, Handle file, AttrResult before) {
  const AttrResult after = co_await ask_origin(caller, file);
  const auto state = [](const AttrResult& sight) {
    const Attributes& all = sight.attributes.value();
    return std::tuple(sight.stamp, all.mode, all.uid, all.gid, all.atime);
  };
  co_return after.attributes&& state(after) == state(before) ? before : AttrResult{after.status};
}

Task<std::optional<Wcc>> Inspector::look_after_removal(Caller caller, Handle file, AttrResult before) {
  const AttrResult after = co_await ask_origin(caller, file);
  if (after.status != Status::stale) co_return co_await look_after(caller, file, before, Versions::Change::attributes);
  last_change_[slot(file)] = clock_.tick();
  versions_.forget(file);
  history_.forget(file);
  origin_.forget(file);
  observer_->changed(file, nullptr, caller.client);
  co_return std::nullopt;
}

Task<Inspector::AttrResult> Inspector::lock_and_look(Caller caller, Handle file) {
  const FileLocks::Held held = co_await locks_.shared(caller, file);
  if (!held) co_return AttrResult{held.status};
  co_return co_await look(caller, file);
}

bool Inspector::is_unchanged(const Caller& caller, const Handle& file, const AttrResult& now, const Wcc::Before& base) {
  return now.attributes && history_.is_unchanged(file, {*now.attributes, now.origin_ctime}, base, caller.client);
}

void Inspector::expect_change(const Handle& file, const AttrResult& now) {
  if (now.attributes) history_.expect_change(file, {*now.attributes, now.origin_ctime});
}

void Inspector::expect_nothing(const Handle& file, const AttrResult& now) {
  if (now.attributes) history_.seen(file, {*now.attributes, now.origin_ctime});
}

Task<void> Inspector::suspect_rename(Caller caller, Handle file) {
  const FileLocks::Held held = co_await locks_.shared(caller, file);
  if (!held) co_return;
  const AttrResult now = co_await look(caller, file);
  if (now.attributes) history_.note_rename(file, {*now.attributes, now.origin_ctime});
}

Task<void> Inspector::confirm(Caller caller, Handle file, AttrResult* sight, std::optional<Attributes> later) {
  if (!later) {
    const AttrResult again = co_await ask_origin(caller, file);
    later = again.attributes;
  }
  if (later && stamp_of(*later) == sight->stamp) co_return;
  if (later) {
    later->access = sight->attributes->access;
    sight->attributes = later;
  }
  versions_.make_unique(*sight->attributes);
  sight->attributes->seen = clock_.tick();
  observer_->seen(file, &*sight->attributes);
}

}  // namespace tailorfs
