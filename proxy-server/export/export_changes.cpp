// The operations that must happen exactly once.
#include "common/base/fault_point.h"
#include "proxy-server/export/export.h"
#include "rpc/fs/listing.h"

namespace tailorfs {

namespace {

template <class Args>
Status check_names(const Args& args) {
  Status fault = Status::ok;
  for_each_name(args, [&](const Handle& /*directory*/, const std::string& name) {
    if (fault == Status::ok) fault = check_name(name);
    if (fault == Status::ok && is_dot_or_dot_dot(name)) {
      fault = OneOf<Args, CreateArgs, LinkArgs> ? Status::exists : Status::invalid;
    }
  });
  if constexpr (OneOf<Args, CreateArgs>) {
    if (args.type == FileType{}) return Status::bad_type;
    if (args.target.find('\0') != std::string::npos) return Status::invalid;
  }
  return fault;
}

template <class Args>
std::vector<Intents::Touched> touched_by(const std::vector<Place>& places,
                                         const std::map<Handle, Inspector::AttrResult>& before) {
  std::vector<Intents::Touched> touched;
  for (const Place& place : places) {
    if (!place.file || !OneOf<Args, RemoveArgs, RenameArgs>) continue;
    const std::optional<Attributes>& file = before.at(*place.file).attributes;
    const bool has_one_name = file && (file->links == 1 || file->type == FileType::directory);
    touched.push_back({*place.file, has_one_name && &place == &places.back()});
  }
  return touched;
}

}  // namespace

Task<Status> Export::enter(Caller caller, Scene* scene) {
  // Which files to lock is known only from the names, and those hold still only under the locks.
  for (std::vector<Handle> locked;;) {
    const Timestamp start = clock_.tick();
    std::vector<Handle> needed;
    if (scene->linked) needed.push_back(*scene->linked);
    for (Place& place : scene->places) {
      if (const Status status = co_await find_file(origin_, caller, &place); status != Status::ok) co_return status;
      needed.push_back(place.directory);
      if (place.file) needed.push_back(*place.file);
    }
    if (needed != locked) {
      scene->locks = {};
      scene->locks = co_await inspector_.locks().exclusive(caller, needed);
      if (!scene->locks) co_return scene->locks.status;
      locked = needed;
      const auto changed = [&](const Place& place) { return inspector_.changed_since(place.directory, start); };
      if (std::ranges::any_of(scene->places, changed)) continue;
    }
    for (const Handle& file : locked) {
      if (scene->before.contains(file)) continue;
      const Inspector::AttrResult sight = co_await inspector_.look(caller, file);
      scene->before.emplace(file, sight);
    }
    co_return Status::ok;
  }
}

// Gives those that are held.
std::vector<SideEffect> Export::reserve_victims(Scene& scene) {
  std::vector<SideEffect> held;
  for (const Place& place : scene.places) {
    if (!place.file) continue;
    if (inspector_.observer().is_held(*place.file, ClientId::none)) held.push_back({*place.file});
    scene.reservations.push_back(inspector_.observer().reserve(*place.file));
  }
  return held;
}

template <class Args>
Task<Intents::Outcome> Export::once(Caller caller, Args args, Intents::Intent intent, const link::NameChange* delayed) {
  if (const auto opened = co_await intents_.open(caller.request, intent); !opened) {
    co_return Intents::Outcome{Status::server_fault};
  }
  fault_point("intent-open");
  std::optional<Intents::Outcome> outcome;
  while (!outcome) {
    const typename Args::Reply reply = co_await origin_.call(caller, args);
    if (reply.status == Status::interrupted) {
      outcome = co_await intents_.look(intent);
      continue;
    }
    outcome = {.status = reply.status};
    if (reply.ok()) outcome->touched = intent.touched;
    if constexpr (OneOf<Args, CreateArgs>) {
      outcome->default_acl = reply.default_acl;
      outcome->file = reply.file;
      if (reply.ok() && !reply.file) outcome->file = co_await intents_.find_made(intent);
      if (reply.ok() && outcome->file && delayed != nullptr)
        outcome->file = co_await intents_.adopt(intent, *outcome->file, reply.attributes, delayed->has_forecast_mode());
    }
  }
  fault_point("origin-changed");
  intents_.close(caller.request, *outcome);
  co_return *outcome;
}

// The reply to a call that changes nothing now: a resend, or one that failed. It has the present attributes.
template <class Args>
Task<typename Args::Reply> Export::reply_from(Caller caller, Args args, Intents::Outcome outcome) {
  auto reply = failure<typename Args::Reply>(outcome.status);
  std::vector<std::pair<Handle, std::optional<Attributes>*>> wanted;
  for_each_wcc(args, reply, [&](const Handle& file, Wcc& wcc) { wanted.emplace_back(file, &wcc.after); });
  if constexpr (OneOf<Args, LinkArgs>) wanted.emplace_back(args.file, &reply.attributes);
  if constexpr (OneOf<Args, CreateArgs>) {
    reply.file = outcome.file;
    reply.existed = outcome.existed;
    if (reply.file) wanted.emplace_back(*reply.file, &reply.attributes);
  }
  for (const Intents::Touched& touched : outcome.touched) {
    const Handle& file = touched.file;
    const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, file);
    reply.side_effects.push_back({file, sight.attributes, touched.loses_last_name && sight.status == Status::stale});
  }
  for (const auto& [file, attributes] : wanted) {
    const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, file);
    *attributes = sight.attributes;
  }
  co_return reply;
}

template <class Args>
Task<typename Args::Reply> Export::conclude(Caller caller, Args args, Intents::Outcome outcome, Scene* scene) {
  typename Args::Reply reply;
  std::map<Handle, Wcc> changes;
  for (const Place& place : scene->places) {
    if (changes.contains(place.directory)) continue;
    const Wcc wcc = co_await inspector_.look_after(caller, place.directory, scene->before[place.directory],
                                                   Versions::Change::content);
    changes.emplace(place.directory, wcc);
  }
  for_each_wcc(args, reply, [&](const Handle& directory, Wcc& wcc) { wcc = changes[directory]; });

  for (const Intents::Touched& touched : outcome.touched) {
    const Handle& file = touched.file;
    std::optional<Wcc> wcc;
    if (touched.loses_last_name) {
      wcc = co_await inspector_.look_after_removal(caller, file, scene->before[file]);
    } else {
      // A directory's content includes "..".
      const Inspector::AttrResult& before = scene->before[file];
      const bool has_new_parent =
          changes.size() > 1 && before.attributes && before.attributes->type == FileType::directory;
      wcc = co_await inspector_.look_after(caller, file, before,
                                           has_new_parent ? Versions::Change::content : Versions::Change::attributes);
    }
    reply.side_effects.push_back({file, wcc.value_or(Wcc()).after, !wcc});
    if (!wcc) replays_.forget(file);
  }
  if constexpr (OneOf<Args, LinkArgs>) {
    const Wcc wcc =
        co_await inspector_.look_after(caller, args.file, scene->before[args.file], Versions::Change::attributes);
    reply.attributes = wcc.after;
  } else if constexpr (OneOf<Args, CreateArgs>) {
    // No client can have its handle yet, so it needs no lock.
    reply.file = outcome.file;
    reply.default_acl = outcome.default_acl;
    if (reply.file) {
      const Wcc wcc =
          co_await inspector_.look_after(caller, *reply.file, scene->before[*reply.file], Versions::Change::content);
      reply.attributes = wcc.after;
    }
  }
  co_return reply;
}

template <NamespaceChange Args>
Task<typename Args::Reply> Export::serve(Caller caller, Args args, const link::NameChange* delayed) {
  using Result = typename Args::Reply;
  if (const Status fault = check_names(args); fault != Status::ok) co_return failure<Result>(fault);
  const auto sending = co_await intents_.lock(caller);
  if (!sending) co_return failure<Result>(Fence::kStopped);
  if (const auto first = intents_.outcome_of(caller.request)) co_return co_await reply_from(caller, args, *first);

  Scene scene;
  for_each_name(args,
                [&](const Handle& directory, const std::string& name) { scene.places.push_back({directory, name}); });
  if constexpr (OneOf<Args, LinkArgs>) scene.linked = args.file;
  if (const Status entered = co_await enter(caller, &scene); entered != Status::ok) co_return failure<Result>(entered);

  if (delayed != nullptr) {
    if (const Status found = co_await check_foreseen(caller, delayed, &scene); found != Status::ok) {
      intents_.close(caller.request, {found});
      co_return failure<Result>(found);
    }
  } else if (OneOf<Args, RemoveArgs, RenameArgs>) {
    auto postponed = failure<Result>(Status::jukebox);
    postponed.side_effects = reserve_victims(scene);
    if (!postponed.side_effects.empty()) co_return postponed;
  }

  const Place& first = scene.places.front();
  bool is_news = !(scene.places.size() == 2 && first.file == scene.places.back().file);  // Two links to one file.
  std::optional<Intents::Outcome> outcome;
  if constexpr (OneOf<Args, CreateArgs>) {
    is_news = !first.file;
    // Truncating it here would pass by whoever holds delayed changes to it.
    if (first.file && args.type == FileType::regular && args.mode == CreateMode::unchecked) {
      const auto& found = scene.before[*first.file].attributes;
      outcome = {Status::exists};
      if (found && found->type == FileType::regular) outcome = {Status::ok, first.file, true};
      intents_.close(caller.request, *outcome);
    } else if (args.mode == CreateMode::unchecked) {
      args.mode = CreateMode::guarded;
    }
  }
  if (!outcome) {
    Intents::Intent intent{
        .credential = caller.credential, .place = first, .touched = touched_by<Args>(scene.places, scene.before)};
    if constexpr (OneOf<Args, CreateArgs>) {
      std::tie(intent.makes, intent.attributes) = std::tie(args.type, args.attributes);
      if (delayed != nullptr) std::tie(intent.file, intent.attributes) = std::tie(delayed->file, delayed->attributes);
    }
    for (const auto& [file, sight] : scene.before) inspector_.expect_change(file, sight);
    outcome = co_await once(caller, args, intent, delayed);
    if (outcome->status != Status::ok || !is_news) {
      for (const auto& [file, sight] : scene.before) inspector_.expect_nothing(file, sight);
    }
  }
  if (outcome->status == Status::ok && is_news) co_return co_await conclude(caller, args, *outcome, &scene);
  scene.locks = {};
  co_return co_await reply_from(caller, args, *outcome);
}

template Task<CreateReply> Export::serve(Caller, CreateArgs, const link::NameChange*);
template Task<RemoveReply> Export::serve(Caller, RemoveArgs, const link::NameChange*);
template Task<RenameReply> Export::serve(Caller, RenameArgs, const link::NameChange*);
template Task<LinkReply> Export::serve(Caller, LinkArgs, const link::NameChange*);

Task<SetattrReply> Export::serve(Caller caller, SetattrArgs args, const link::NameChange* delayed) {
  const auto sending = co_await intents_.lock(caller);
  if (!sending) co_return failure<SetattrReply>(Fence::kStopped);
  if (const auto first = intents_.outcome_of(caller.request)) co_return co_await reply_from(caller, args, *first);

  const FileLocks::Held held = co_await inspector_.locks().exclusive(caller, args.file);
  if (!held) co_return failure<SetattrReply>(held.status);
  const Inspector::AttrResult before = co_await inspector_.look(caller, args.file);
  if (!before.attributes) co_return failure<SetattrReply>(before.status);
  if (args.guard && *args.guard != before.attributes->ctime) {
    co_return SetattrReply{{Status::not_sync}, {Wcc::Before::of(*before.attributes), before.attributes}};
  }
  args.guard.reset();  // The origin does not know the ctime that we present.
  if (delayed != nullptr) {
    if (const bool is_foreseen = co_await replaces_what_was_seen(caller, delayed, before); !is_foreseen) {
      intents_.close(caller.request, {Status::overtaken});
      co_return failure<SetattrReply>(Status::overtaken);
    }
  }

  const bool resizes = args.changes.size.has_value();
  if (resizes) {
    if (const auto ended = co_await replays_.end_run(args.file); !ended)
      co_return failure<SetattrReply>(Status::server_fault);
  }
  Intents::Intent intent{.credential = caller.credential, .attributes = args.changes};
  // Looking cannot tell whether the origin allowed a change that alters nothing, so that one is sent again.
  if (!is_in_effect(args.changes, *before.attributes)) intent.file = args.file;
  if (!resizes) inspector_.expect_change(args.file, before);
  const Intents::Outcome outcome = co_await once(caller, args, intent, delayed);
  // A WRITE makes no intent, and would spoil what looking can tell.
  if (resizes && intents_.outcome_of(caller.request)) co_await store_.sync_at_any_cost();

  auto reply = failure<SetattrReply>(outcome.status);
  if (!reply.ok()) {
    const Inspector::AttrResult after = co_await inspector_.look_if_unchanged(caller, args.file, before);
    reply.wcc.after = after.attributes;
    if (after.attributes) {
      inspector_.expect_nothing(args.file, before);
      co_return reply;
    }
  }
  reply.wcc = co_await inspector_.look_after(caller, args.file, before,
                                             resizes ? Versions::Change::content : Versions::Change::attributes);
  if (!reply.ok()) reply.wcc.before.reset();  // Some part may have happened.
  co_return reply;
}

}  // namespace tailorfs
