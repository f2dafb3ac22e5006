#include "proxy-client/pending/names/delayed_names.h"

namespace tailorfs {
namespace {

// With less left than this beside what is delayed, the origin is asked.
constexpr uint64_t kSpareAtOrigin = 64 * MiB;
constexpr uint64_t kSpareFiles = 1024;
constexpr uint64_t kBytesForName = 8 * KiB;
constexpr Duration kPauseAfterNoSpace = 1min;

template <class Args>
std::vector<Handle> handles_of(const Args& args) {
  std::vector<Handle> files;
  for_each_handle(args, [&](const Handle& file) { files.push_back(file); });
  return files;
}

// As the chown and chmod with which tar and cp -p end, when the new file has that owner or mode already.
bool moves_only_ctime(const link::NameChange& change) {
  const NewAttributes& wanted = change.attributes;
  return change.kind == link::NameChange::Kind::setattr && change.prior &&
         wanted.mode.value_or(change.prior->mode) == change.prior->mode && !wanted.uid && !wanted.gid &&
         wanted.atime.how == NewTime::How::keep && wanted.mtime.how == NewTime::How::keep;
}

}  // namespace

DelayedNames::DelayedNames(Parts parts, WriteBack write_back)
    : parts_(parts),
      may_delay_(write_back >= WriteBack::all),
      delays_only_data_(write_back == WriteBack::data),
      grants_({parts.runtime, parts.link, parts.cache, parts.metadata, parts.log, rules_},
              may_delay_ ? Grant::all : Grant::write),
      effects_({parts.runtime, parts.metadata, parts.blocks, parts.dirty, parts.log, parts.flusher, rules_}) {
  parts_.metadata.set_observer([this](const Handle& folder) { rules_.forget(folder); });
}

DelayedNames::~DelayedNames() {
  parts_.metadata.set_observer([](const Handle& /*folder*/) {});
}

void DelayedNames::clear_way(const Handle& directory, const std::string& name) {
  const Node* folder = parts_.cache.usable(directory);
  const auto found = folder == nullptr ? std::nullopt : parts_.metadata.find_name(*folder, name);
  if (found && found->file) grants_.clear_way(*found->file);
}

bool DelayedNames::has_space(const Caller& caller) {
  if (!grants_.has_limits(caller) || parts_.runtime.now() < parts_.flusher.refused_for_space_at() + kPauseAfterNoSpace)
    return false;
  const uint64_t names = parts_.log.entries().size();
  return rules_.limits.has_room(kSpareAtOrigin + parts_.dirty.bytes() + names * kBytesForName, kSpareFiles + names);
}

template <NotIdempotent Args>
Task<std::optional<typename Args::Reply>> DelayedNames::try_to_delay(Caller caller, Args args) {
  const bool may_be_resent = !caller.request.empty();
  if (const Handle* file = may_be_resent ? parts_.log.answered(caller.request) : nullptr)
    co_return co_await answer_again(caller, args, *file);
  if (delays_only_data_ && OneOf<Args, RemoveArgs, RenameArgs>)
    for_each_name(args, std::bind_front(&DelayedNames::clear_way, this));
  if (!may_delay_) co_return std::nullopt;
  // Only the server knows whether it has served this call before. Those from before a restart of ours are resent at
  // once, and so before we hold anything.
  const bool is_news = !may_be_resent || (grants_.has_ever_held() && sent_through_.find(caller.request) == nullptr);
  std::optional<typename Args::Reply> reply;
  if (delays() && is_news) reply = co_await answer(caller, args);
  // Changes that go through side by side would keep each other's successors from ever being delayed.
  while (!reply && grants_.is_any_pending(handles_of(args))) co_await parts_.log.changed.wait();
  if (!reply && may_be_resent) sent_through_.put(caller.request, true);
  co_return reply;
}

template <class Args>
Task<std::optional<typename Args::Reply>> DelayedNames::answer(Caller caller, Args args) {
  const auto is_kept_still = [this](const Handle& file) { return parts_.log.is_kept_still(file); };
  const auto lacks = [this](const Handle& file) { return !grants_.holds(file); };
  const auto is_refused = [&](const Handle& file) { return lacks(file) && grants_.was_refused(file); };
  for (bool has_asked = false;;) {
    if (const bool has_room = co_await parts_.content.lane().wait_for_room(); !has_room) co_return std::nullopt;
    if (const bool has_room = co_await parts_.flusher.wait_for_room(); !has_room) co_return std::nullopt;
    if (!parts_.journal.takes_changes() || !parts_.metadata.has_room()) co_return std::nullopt;

    if (parts_.flusher.was_refused_a_link()) rules_.limits.note_link_refusal();
    LocalNamespace local({parts_.runtime, parts_.cache, parts_.metadata, parts_.dirty, rules_}, caller.credential,
                         has_space(caller));
    for_each_name(args, [&](const Handle& folder, const std::string& /*name*/) { local.study(folder); });
    const std::optional<Forecast> forecast = local.foretell(args);
    std::vector<Handle> files = handles_of(args);
    if (forecast && forecast->change) {
      files = forecast->change->files();
      // A new file has no grant to lack.
      if (OneOf<Args, CreateArgs>) std::erase(files, forecast->change->file);
      const Handle& changed = forecast->change->file;
      const bool is_fenced =
          parts_.errors.refuses(changed, parts_.errors.writer(caller)) || parts_.errors.is_unstored(changed);
      if (is_fenced || std::ranges::any_of(files, is_refused)) co_return std::nullopt;
    }
    if (grants_.is_any_pending(files) || (forecast && std::ranges::any_of(files, is_kept_still))) {
      co_await parts_.log.changed.wait();
      continue;
    }
    if (!forecast) co_return std::nullopt;
    if (!forecast->change) co_return reply_for(args, *forecast, {});
    if (std::ranges::any_of(files, lacks)) {
      if (std::exchange(has_asked, true)) co_return std::nullopt;
      co_await grants_.ask_for(*forecast->change);
      continue;
    }

    // Its answer also vouches for the earlier change that gave the file those attributes.
    const bool needs_sync = !moves_only_ctime(*forecast->change) || !parts_.journal.is_synced();
    const std::optional<Befores> befores = effects_.record(caller, *forecast);
    if (!befores) co_return std::nullopt;
    typename Args::Reply reply = reply_for(args, *forecast, *befores);
    parts_.metadata.trim();
    if (needs_sync && parts_.journal.owes_sync(caller)) co_await parts_.journal.settle();
    co_return reply;
  }
}

template <class Args>
typename Args::Reply DelayedNames::reply_for(const Args& args, const Forecast& forecast, const Befores& befores) {
  auto reply = failure<typename Args::Reply>(forecast.status);
  for_each_wcc(args, reply, [&](const Handle& file, Wcc& wcc) {
    wcc.after = effects_.shown(file);
    if (const auto before = befores.find(file); before != befores.end()) wcc.before = before->second;
  });
  if constexpr (OneOf<Args, LinkArgs>) reply.attributes = effects_.shown(args.file);
  if constexpr (OneOf<Args, CreateArgs>) {
    if (reply.ok()) {
      reply.existed = !forecast.change;
      reply.file = reply.existed ? forecast.existing : forecast.change->file;
      reply.attributes = effects_.shown(*reply.file);
    }
  }
  if (const auto& change = forecast.change) {
    if (OneOf<Args, RenameArgs>) reply.side_effects.push_back({change->file, effects_.shown(change->file)});
    if (const auto& victim = change->victim)
      reply.side_effects.push_back({victim->file, effects_.shown(victim->file), victim->goes});
  }
  return reply;
}

template <class Args>
Task<typename Args::Reply> DelayedNames::answer_again(Caller caller, Args /*args*/, Handle file) {
  co_await parts_.journal.settle();
  typename Args::Reply reply;
  if constexpr (OneOf<Args, CreateArgs>) {
    const GetattrArgs getattr{file};
    const FileReply now = co_await parts_.cache.serve(caller, getattr, Use::browse);
    reply.file = file;
    reply.attributes = now.attributes;
    const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
    if (dirty != nullptr && reply.attributes) dirty->shown().apply_to(*reply.attributes);
  }
  co_return reply;
}

template <NotIdempotent Args>
void DelayedNames::went_through(const Caller& caller, const Args& args, const typename Args::Reply& reply) {
  if (!delays() || !reply.ok()) return;
  for (const SideEffect& effect : reply.side_effects) {
    if (effect.gone) rules_.forget(effect.file);
  }
  std::vector<Handle> directories;
  for_each_name(args, [&](const Handle& directory, const std::string& /*name*/) { directories.push_back(directory); });
  if (OneOf<Args, LinkArgs>) rules_.limits.note_property(FsinfoReply::kHardLinks);
  if constexpr (OneOf<Args, CreateArgs>) {
    if (args.type == FileType::symlink) rules_.limits.note_property(FsinfoReply::kSymlinks);
    rules_.learn(caller.credential, args, reply);
    if (args.type == FileType::directory && reply.file) directories.push_back(*reply.file);
  }
  directories.erase(std::unique(directories.begin(), directories.end()), directories.end());
  grants_.prepare({caller.credential}, directories);
}

#define TAILORFS_INSTANTIATE_DELAY(Args)                                              \
  template Task<std::optional<Args::Reply>> DelayedNames::try_to_delay(Caller, Args); \
  template void DelayedNames::went_through(const Caller&, const Args&, const Args::Reply&);
TAILORFS_INSTANTIATE_DELAY(CreateArgs)
TAILORFS_INSTANTIATE_DELAY(RemoveArgs)
TAILORFS_INSTANTIATE_DELAY(RenameArgs)
TAILORFS_INSTANTIATE_DELAY(LinkArgs)
TAILORFS_INSTANTIATE_DELAY(SetattrArgs)

}  // namespace tailorfs
