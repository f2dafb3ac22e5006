#include "proxy-server/export/namespace_changes.h"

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

// The file that a change has given a name.
template <class Args>
SideEffect named_by(const Args& args, const typename Args::Reply& reply) {
  if constexpr (OneOf<Args, CreateArgs>) return {reply.file.value_or(Handle()), reply.attributes};
  if constexpr (OneOf<Args, LinkArgs>) return {args.file, reply.attributes};
  return reply.side_effects.empty() ? SideEffect() : reply.side_effects.front();
}

// The edits of one of a change's folders. Nothing if the origin has not shown them all.
template <class Args>
std::optional<std::vector<link::NameEdit>> edits_in(const Handle& folder, const std::vector<Place>& places,
                                                    const SideEffect& named) {
  std::vector<link::NameEdit> edits;
  for (const Place& place : places) {
    if (place.directory != folder) continue;
    edits.push_back({place.name});
    if (OneOf<Args, RemoveArgs> || &place != &places.back()) continue;
    if (!named.attributes) return std::nullopt;
    edits.back() = {place.name, named.file, named.attributes->file_id};
  }
  return edits;
}

}  // namespace

// The changes to one folder take turns at its lock, and each would sync its own intent there. Those of a batch can
// share one sync before that, since their client holds the folder and has said what they will find.
Task<void> NamespaceChanges::open_intent_early(Caller caller, const link::NameChange* change, Operands* operands) {
  Place& place = operands->places.front();
  const bool creates = change->kind == link::NameChange::Kind::create;
  if (!creates && (change->kind != link::NameChange::Kind::remove || !change->victim || !change->victim->goes))
    co_return;
  const Timestamp start = parts_.clock.tick();
  if (const Status status = co_await find_file(parts_.origin, caller, &place); status != Status::ok) co_return;
  operands->looked_up_at = start;
  if (place.file != (creates ? std::nullopt : std::optional(change->file)) ||
      !parts_.inspector.observer().is_held(place.directory, ClientId::none)) {
    co_return;
  }
  Intents::Intent intent{.credential = caller.credential, .place = place};
  if (creates) {
    std::tie(intent.file, intent.attributes, intent.makes) = std::tie(change->file, change->attributes, change->type);
  } else {
    intent.touched = {{change->file, true}};
  }
  operands->early_intent = co_await parts_.intents.open_early(caller.request, intent);
}

Task<Status> NamespaceChanges::lock_and_look(Caller caller, Operands* operands) {
  // Which files to lock is known only from the names, and those hold still only under the locks.
  for (std::vector<Handle> locked;;) {
    const std::optional<Timestamp> earlier = std::exchange(operands->looked_up_at, std::nullopt);
    const Timestamp start = earlier ? *earlier : parts_.clock.tick();
    std::vector<Handle> needed;
    if (operands->linked) needed.push_back(*operands->linked);
    for (Place& place : operands->places) {
      Status status = Status::ok;
      if (!earlier) status = co_await find_file(parts_.origin, caller, &place);
      if (status != Status::ok) co_return status;
      needed.push_back(place.directory);
      if (place.file) needed.push_back(*place.file);
    }
    if (needed != locked) {
      operands->locks = {};
      operands->locks = co_await parts_.inspector.locks().exclusive(caller, needed);
      if (!operands->locks) co_return operands->locks.status;
      locked = needed;
      const auto changed = [&](const Place& place) { return parts_.inspector.changed_since(place.directory, start); };
      if (std::ranges::any_of(operands->places, changed)) continue;
    }
    for (const Handle& file : locked) {
      if (operands->before.contains(file)) continue;
      const Inspector::AttrResult sight = co_await parts_.inspector.look(caller, file);
      operands->before.emplace(file, sight);
    }
    co_return Status::ok;
  }
}

// Gives those that are held.
std::vector<SideEffect> NamespaceChanges::reserve_victims(Operands& operands) {
  std::vector<SideEffect> held;
  for (const Place& place : operands.places) {
    if (!place.file) continue;
    if (parts_.inspector.observer().is_held(*place.file, ClientId::none)) held.push_back({*place.file});
    operands.reservations.push_back(parts_.inspector.observer().reserve(*place.file));
  }
  return held;
}

Task<Status> NamespaceChanges::check_forecast(Caller caller, const link::NameChange* change, const Operands* operands) {
  const std::optional<link::NameChange::Victim>& victim = change->victim;
  const std::optional<Handle>& source = operands->places.front().file;
  const std::optional<Handle>& lost = operands->places.back().file;
  if (!change->from.empty() && source != change->file) co_return source ? Status::overtaken : Status::no_entry;
  if (!lost) co_return Status::ok;
  if (!victim) co_return Status::exists;
  const Inspector::AttrResult& sight = operands->before.at(*lost);
  const std::optional<Attributes>& now = sight.attributes;
  if (*lost != victim->file || !now) co_return Status::overtaken;
  if (now->type == FileType::directory || now->links > 1) co_return Status::ok;
  // It is about to go, and must take along nothing that the client did not mean to lose.
  if (!victim->goes) co_return Status::overtaken;
  if (now->type != FileType::regular) co_return Status::ok;
  const bool is_unchanged = co_await parts_.bases.is_unchanged(caller, *lost, victim->state, sight);
  co_return is_unchanged ? Status::ok : Status::overtaken;
}

// The reply to a call that changes nothing now: a resend, or one that failed. It has the present attributes.
template <class Args>
Task<typename Args::Reply> NamespaceChanges::reply_from(Caller caller, Args args, Intents::Outcome outcome) {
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
    const Inspector::AttrResult sight = co_await parts_.inspector.lock_and_look(caller, file);
    reply.side_effects.push_back({file, sight.attributes, touched.loses_last_name && sight.status == Status::stale});
  }
  for (const auto& [file, attributes] : wanted) {
    const Inspector::AttrResult sight = co_await parts_.inspector.lock_and_look(caller, file);
    *attributes = sight.attributes;
  }
  co_return reply;
}

template <class Args>
Task<typename Args::Reply> NamespaceChanges::conclude(Caller caller, Args args, Intents::Outcome outcome,
                                                      Operands* operands) {
  typename Args::Reply reply;
  std::map<Handle, Wcc> changes;
  for (const Place& place : operands->places) {
    if (changes.contains(place.directory)) continue;
    const Wcc wcc = co_await parts_.inspector.look_after(caller, place.directory, operands->before[place.directory],
                                                         Versions::Change::content);
    changes.emplace(place.directory, wcc);
  }
  for_each_wcc(args, reply, [&](const Handle& directory, Wcc& wcc) { wcc = changes[directory]; });

  for (const Intents::Touched& touched : outcome.touched) {
    const Handle& file = touched.file;
    std::optional<Wcc> wcc;
    if (touched.loses_last_name) {
      wcc = co_await parts_.inspector.look_after_removal(caller, file, operands->before[file]);
    } else {
      // A directory's content includes "..".
      const Inspector::AttrResult& before = operands->before[file];
      const bool has_new_parent =
          changes.size() > 1 && before.attributes && before.attributes->type == FileType::directory;
      wcc = co_await parts_.inspector.look_after(
          caller, file, before, has_new_parent ? Versions::Change::content : Versions::Change::attributes);
    }
    reply.side_effects.push_back({file, wcc.value_or(Wcc()).after, !wcc});
    if (!wcc) parts_.bases.forget(file);
  }
  if constexpr (OneOf<Args, LinkArgs>) {
    const Wcc wcc = co_await parts_.inspector.look_after(caller, args.file, operands->before[args.file],
                                                         Versions::Change::attributes);
    reply.attributes = wcc.after;
  } else if constexpr (OneOf<Args, CreateArgs>) {
    // No client can have its handle yet, so it needs no lock.
    reply.file = outcome.file;
    reply.default_acl = outcome.default_acl;
    if (reply.file) {
      const Wcc wcc = co_await parts_.inspector.look_after(caller, *reply.file, operands->before[*reply.file],
                                                           Versions::Change::content);
      reply.attributes = wcc.after;
    }
  }
  for (const auto& [folder, wcc] : changes) {
    if (auto edits = edits_in<Args>(folder, operands->places, named_by(args, reply)))
      parts_.folders.note(folder, wcc, std::move(*edits));
  }
  co_return reply;
}

template <NamespaceChange Args>
Task<typename Args::Reply> NamespaceChanges::serve(Caller caller, Args args, const link::NameChange* delayed) {
  using Result = typename Args::Reply;
  if (const Status fault = check_names(args); fault != Status::ok) co_return failure<Result>(fault);
  const auto sending = co_await parts_.intents.lock(caller);
  if (!sending) co_return failure<Result>(Fence::kStopped);
  if (const auto first = parts_.intents.outcome_of(caller.request)) co_return co_await reply_from(caller, args, *first);

  Operands operands;
  for_each_name(
      args, [&](const Handle& directory, const std::string& name) { operands.places.push_back({directory, name}); });
  if constexpr (OneOf<Args, LinkArgs>) operands.linked = args.file;
  if (delayed != nullptr) co_await open_intent_early(caller, delayed, &operands);
  if (const Status locked = co_await lock_and_look(caller, &operands); locked != Status::ok)
    co_return failure<Result>(locked);

  if (delayed != nullptr) {
    if (const Status found = co_await check_forecast(caller, delayed, &operands); found != Status::ok) {
      parts_.intents.close(caller.request, {found});
      co_return failure<Result>(found);
    }
  } else if (OneOf<Args, RemoveArgs, RenameArgs>) {
    auto postponed = failure<Result>(Status::jukebox);
    postponed.side_effects = reserve_victims(operands);
    if (!postponed.side_effects.empty()) co_return postponed;
  }

  const Place& first = operands.places.front();
  bool is_news = !(operands.places.size() == 2 && first.file == operands.places.back().file);  // Two links to one file.
  std::optional<Intents::Outcome> outcome;
  if constexpr (OneOf<Args, CreateArgs>) {
    is_news = !first.file;
    // Truncating it here would pass by whoever holds delayed changes to it.
    if (first.file && args.type == FileType::regular && args.mode == CreateMode::unchecked) {
      const auto& found = operands.before[*first.file].attributes;
      outcome = {Status::exists};
      if (found && found->type == FileType::regular) outcome = {Status::ok, first.file, true};
      parts_.intents.close(caller.request, *outcome);
    } else if (args.mode == CreateMode::unchecked) {
      args.mode = CreateMode::guarded;
    }
  }
  if (!outcome) {
    Intents::Intent intent{
        .credential = caller.credential, .place = first, .touched = touched_by<Args>(operands.places, operands.before)};
    if constexpr (OneOf<Args, CreateArgs>) {
      std::tie(intent.makes, intent.attributes) = std::tie(args.type, args.attributes);
      if (delayed != nullptr) std::tie(intent.file, intent.attributes) = std::tie(delayed->file, delayed->attributes);
    }
    for (const auto& [file, sight] : operands.before)
      parts_.inspector.expect_change(file, sight, Versions::Change::attributes);
    const bool may_lack_bits = delayed != nullptr && delayed->has_forecast_mode();
    outcome = co_await parts_.intents.perform(caller, args, intent, may_lack_bits);
    if (outcome->status != Status::ok || !is_news) {
      for (const auto& [file, sight] : operands.before) parts_.inspector.expect_nothing(file, sight);
    }
  }
  if (outcome->status == Status::ok && is_news) co_return co_await conclude(caller, args, *outcome, &operands);
  operands.locks = {};
  co_return co_await reply_from(caller, args, *outcome);
}

template Task<CreateReply> NamespaceChanges::serve(Caller, CreateArgs, const link::NameChange*);
template Task<RemoveReply> NamespaceChanges::serve(Caller, RemoveArgs, const link::NameChange*);
template Task<RenameReply> NamespaceChanges::serve(Caller, RenameArgs, const link::NameChange*);
template Task<LinkReply> NamespaceChanges::serve(Caller, LinkArgs, const link::NameChange*);

}  // namespace tailorfs
