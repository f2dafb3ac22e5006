#include "proxy-server/export/inspector.h"

namespace tailorfs {

namespace {

// Whether a direct writer has come between the two looks of a change that leaves the content alone.
bool was_written_meanwhile(const Attributes& before, const Attributes& after, Versions::Change change) {
  if (change == Versions::Change::content || after.type != FileType::regular) return false;
  return after.size != before.size || (after.mtime != before.mtime && change != Versions::Change::mtime);
}

}  // namespace

Inspector::Inspector(Runtime& runtime, Handles& origin, Versions& versions, ContentHistory& history,
                     LogicalClock& clock)
    : origin_(origin), versions_(versions), history_(history), clock_(clock), locks_(runtime), last_change_(kSlots) {}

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
    history_.seen(file, sight.state());
    sight.attributes->seen = clock_.tick();
    observer_->seen(file, &*sight.attributes);
  } else if (sight.status == Status::stale) {
    versions_.forget(file);
    history_.forget(file);
    observer_->seen(file, nullptr);
  }
  co_return sight;
}

Task<Wcc> Inspector::look_after(Caller caller, Handle file, AttrResult before, Versions::Change change) {
  AttrResult after = co_await ask_origin(caller, file);
  co_return note_change(caller, file, before, after, change);
}

Wcc Inspector::note_change(const Caller& caller, const Handle& file, const AttrResult& before, AttrResult& after,
                           Versions::Change change, std::optional<WallTime> ctime) {
  last_change_[slot(file)] = clock_.tick();
  if (!after.attributes) {
    versions_.forget(file);
    observer_->changed(file, nullptr, ClientId::none);
    return {};
  }
  const Attributes* earlier = before.attributes ? &*before.attributes : nullptr;
  const bool is_raced = earlier != nullptr && was_written_meanwhile(*earlier, *after.attributes, change);
  if (is_raced) change = Versions::Change::content;
  const ClientId changer = is_raced ? ClientId::none : caller.client;

  after.attributes->ctime = after.origin_ctime;  // It may have been presented before.
  versions_.present_changed(file, *after.attributes, earlier, change, ctime);
  if (change == Versions::Change::content) {
    history_.written(file, after.state(), earlier, changer);
  } else {
    history_.seen(file, after.state());
  }
  after.attributes->seen = clock_.tick();
  observer_->changed(file, &*after.attributes, changer);
  Wcc wcc{.after = after.attributes};
  if (earlier != nullptr && !is_raced) wcc.before = Wcc::Before::of(*earlier);
  return wcc;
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
  AttrResult after = co_await ask_origin(caller, file);
  if (after.status != Status::stale) co_return note_change(caller, file, before, after, Versions::Change::attributes);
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

void Inspector::expect_change(const Handle& file, const AttrResult& now, Versions::Change change) {
  if (now.attributes) history_.expect_change(file, now.state(), change);
}

void Inspector::expect_nothing(const Handle& file, const AttrResult& now) {
  if (now.attributes) history_.seen(file, now.state());
}

Task<void> Inspector::suspect_rename(Caller caller, Handle file, Wcc::Before base) {
  const FileLocks::Held held = co_await locks_.shared(caller, file);
  if (!held) co_return;
  const AttrResult now = co_await look(caller, file);
  if (now.attributes) history_.note_rename(file, now.state(), base);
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
