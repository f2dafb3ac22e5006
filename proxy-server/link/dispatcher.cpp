#include "proxy-server/link/dispatcher.h"

#include "proxy-server/export/bulk.h"
#include "proxy-server/link/name_replay.h"

namespace tailorfs {
namespace {

using Touch = Consistency::Touch;

template <class Args>
Task<typename Args::Reply> carry_out(ServerCore& core, const Caller& caller, const Args& args) {
  if constexpr (OneOf<Args, WriteArgs>) {
    if (args.offset == link::kEndOfFile && !args.data.empty()) return core.stores.append(caller, args);
  }
  if constexpr (requires { core.stores.serve(caller, args); }) {
    return core.stores.serve(caller, args);
  } else if constexpr (requires { core.snapshots.serve(caller, args); }) {
    return core.snapshots.serve(caller, args);
  } else {
    return core.files.serve(caller, args);
  }
}

// Operations whose answer depends on changes of names and attributes that `admit` and `conclude` do not ask for.
template <class Args>
concept NeedsNames = NamespaceChange<Args> || OneOf<Args, LookupArgs, ReaddirArgs, AccessArgs, ReadlinkArgs>;

template <class Args>
std::optional<Touch> touch_of(const Args& args) {
  if constexpr (OneOf<Args, ReadArgs>)
    return Touch{args.file, Touch::Kind::read, ByteRange::at(args.offset, args.count)};
  if constexpr (OneOf<Args, WriteArgs, SetattrArgs, link::StoreArgs>) return Touch{args.file, Touch::Kind::write};
  if constexpr (OneOf<Args, link::ReplayArgs>) return Touch{args.file, Touch::Kind::replay};
  return std::nullopt;
}

template <class Args>
Consistency::Conclusion conclusion_of(const Args& args, typename Args::Reply& reply) {
  Consistency::Conclusion conclusion;
  for_each_attributes(args, reply, [&](const Handle& file, Attributes& attributes) {
    bool bound = touch_of(args).has_value() || OneOf<typename Args::Reply, link::DataReply>;
    // The client keeps names under the version of their directory, and takes a new directory to be empty.
    if (attributes.type == FileType::directory && !OneOf<Args, GetattrArgs>) {
      for_each_handle(args, [&](const Handle& named) { bound = bound || named == file || OneOf<Args, CreateArgs>; });
    }
    conclusion.mentions.push_back({file, &attributes, bound});
  });
  if constexpr (Alters<Args>) {
    for_each_handle(args, [&](const Handle& file) { conclusion.changed.push_back(file); });
    for (const SideEffect& effect : reply.side_effects) conclusion.changed.push_back(effect.file);
  }
  if (!reply.ok()) return conclusion;
  if constexpr (OneOf<Args, WriteArgs>) conclusion.written = args.file;
  if constexpr (OneOf<Args, SetattrArgs>)
    conclusion.written = args.changes.size ? std::optional(args.file) : std::nullopt;
  if constexpr (OneOf<Args, CreateArgs>) conclusion.written = reply.existed ? std::nullopt : reply.file;
  return conclusion;
}

// The range that was read holds no delayed changes, but the file may be longer than the origin knows.
void complete(const ReadArgs& args, const link::DirtyAttributes& dirty, ReadReply& reply) {
  dirty.apply_to(*reply.attributes);
  reply.attributes->seen = Timestamp::none;
  const uint64_t left = dirty.size - std::min(dirty.size, args.offset);
  std::string data(reply.data.view());
  data.resize(std::min<uint64_t>(left, args.count));
  reply.eof = data.size() == left;
  reply.data = Bytes(std::move(data));
}

}  // namespace

template <class Args>
Task<typename Args::Reply> Dispatcher::perform(Caller caller, Args args) {
  if constexpr (OneOf<Args, ReadArgs>) args.count = std::min(args.count, kMaxTransfer);
  const Consistency::Admission admission = co_await core_.model.admit(caller, touch_of(args));
  std::vector<std::shared_ptr<void>> reservations;
  std::vector<Handle> held;
  for_each_handle(args, [&](const Handle& file) {
    if (NamespaceChange<Args>) reservations.push_back(core_.model.reserve(file));
    if (NeedsNames<Args> && core_.model.is_held(file, caller.client)) held.push_back(file);
  });
  if (!held.empty() && !Alters<Args> && caller.priority == Priority::background) {
    // A guess at what a program will want takes nothing that its holder is still using.
    co_await core_.model.ask_to_yield(held.front());
    if (core_.model.is_held(held.front(), caller.client)) co_return failure<typename Args::Reply>(Status::jukebox);
  } else if (!held.empty()) {
    co_await release(held);
  }
  // Nobody hears this answer, and the client will send the call again.
  if (!channel_.is_open()) co_return failure<typename Args::Reply>(Status::server_fault);
  if (admission.status != Status::ok) co_return failure<typename Args::Reply>(admission.status);

  typename Args::Reply reply = co_await carry_out(core_, caller, args);
  if constexpr (Alters<Args>) core_.referrer.note_change(caller.client, args, reply);
  if (reply.status == Status::jukebox && !reply.side_effects.empty()) {
    held.clear();
    for (const SideEffect& victim : reply.side_effects) {
      held.push_back(victim.file);
      reservations.push_back(core_.model.reserve(victim.file));
    }
    co_await release(held);
    co_return co_await perform(caller, args);
  }

  if constexpr (OneOf<Args, ReadArgs>) {
    if (admission.dirty && reply.ok()) complete(args, *admission.dirty, reply);
  }
  const Consistency::Conclusion conclusion = conclusion_of(args, reply);
  co_await core_.model.conclude(caller, conclusion);
  // A file that went meanwhile may have taken delayed changes with it, so nobody knows its last size any more.
  const auto is_gone = [](const Consistency::Mention& mention) { return mention.attributes->links == 0; };
  if (!Alters<Args> && std::ranges::any_of(conclusion.mentions, is_gone)) co_return co_await perform(caller, args);
  co_return reply;
}

#define TAILORFS_INSTANTIATE(Args) template Task<Args::Reply> Dispatcher::perform(Caller, Args);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE)
TAILORFS_WHOLE_FILE_CALLS(TAILORFS_INSTANTIATE)
TAILORFS_INSTANTIATE(link::ReplayArgs)
#undef TAILORFS_INSTANTIATE

Task<link::TreeReply> Dispatcher::perform(Caller caller, link::TreeArgs args) {
  // Even if a program waits for the reply, most of it is a guess. The client asks again for what it needs.
  caller.priority = Priority::background;
  return walk_tree(std::move(args), [this, caller](const ReaddirArgs& page) { return perform(caller, page); });
}

Task<link::FetchReply> Dispatcher::perform(Caller caller, link::FetchArgs args) {
  return read_many(std::move(args), [this, caller](const ReadArgs& read) { return perform(caller, read); });
}

Task<link::SeekReply> Dispatcher::perform(Caller caller, link::SeekArgs args) {
  return core_.referrer.seek(caller.client, std::move(args),
                             [this, caller](const ReadArgs& read) { return perform(caller, read); });
}

Task<link::NamesReply> Dispatcher::perform(Caller caller, link::NamesArgs args) {
  const Consistency::Admission admission = co_await core_.model.admit(caller, std::nullopt);
  if (!channel_.is_open()) co_return failure<link::NamesReply>(Status::server_fault);
  link::NamesReply reply = co_await replay_names(&core_.files, &core_.model, caller, std::move(args));
  core_.referrer.note_change(reply);

  Consistency::Conclusion conclusion;
  for (SideEffect& effect : reply.side_effects) {
    conclusion.changed.push_back(effect.file);
    if (effect.attributes) conclusion.mentions.push_back({effect.file, &*effect.attributes, true});
  }
  co_await core_.model.conclude(caller, conclusion);
  co_return reply;
}

Task<link::DelegateReply> Dispatcher::perform(Caller caller, link::DelegateArgs args) {
  return perform(caller, link::TakeArgs{std::move(args.files)});
}

Task<link::DelegateReply> Dispatcher::perform(Caller caller, link::TakeArgs args) {
  link::DelegateReply reply;
  reply.grants = co_await core_.model.delegate(caller.client, std::move(args));
  co_return reply;
}

Task<Reply> Dispatcher::perform(Caller caller, link::ReturnArgs args) {
  // Over a later connection, the client may have been given the files again.
  if (channel_.is_open()) core_.model.take_return(caller.client, args);
  co_return Reply();
}

Task<link::ChangesReply> Dispatcher::perform(Caller caller, link::ChangesArgs args) {
  constexpr uint32_t kRights = may::read | may::lookup;
  const Inspector::AttrResult folder = co_await core_.files.parts().inspector.lock_and_look(caller, args.directory);
  if (!folder.attributes || (folder.attributes->access.value_or(0) & kRights) != kRights)
    co_return failure<link::ChangesReply>(Status::access);
  auto edits = core_.files.parts().folders.between(args.directory, args.from, args.to);
  if (!edits) co_return failure<link::ChangesReply>(Status::bad_cookie);
  co_return link::ChangesReply{{}, std::move(*edits)};
}

Task<void> Dispatcher::release(std::vector<Handle> files) {
  Subtasks releases;
  for (const Handle& file : files) releases.spawn(core_.model.release(file));
  co_await releases.join();
}

}  // namespace tailorfs
