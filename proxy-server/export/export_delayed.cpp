// Changes of names and attributes that a client has answered already.
#include <sys/stat.h>

#include "proxy-server/export/export.h"

namespace tailorfs {

Task<Status> Export::apply(Caller caller, const link::NameChange* change) {
  using Kind = link::NameChange::Kind;
  Reply reply;
  if (change->kind == Kind::create && origin_.knows(change->file)) {
    // An earlier sending has made it, and may still be giving it its attributes.
    if (const auto sending = co_await intents_.lock(caller); !sending) co_return Fence::kStopped;
  } else if (change->kind == Kind::create) {
    CreateArgs create{.directory = change->to.directory,
                      .name = change->to.name,
                      .type = change->type,
                      .attributes = change->attributes,
                      .target = change->target};
    if (change->prior && create.attributes.mode) {
      create.masked_bits = change->prior->mode;
      *create.attributes.mode &= ~create.masked_bits;
    }
    reply = co_await serve(caller, create, change);
  } else if (change->kind == Kind::rename) {
    const RenameArgs rename{change->from.directory, change->from.name, change->to.directory, change->to.name};
    reply = co_await serve(caller, rename, change);
  } else if (change->kind == Kind::link) {
    const LinkArgs link{change->file, change->to.directory, change->to.name};
    reply = co_await serve(caller, link, change);
  } else if (change->kind == Kind::remove) {
    const RemoveArgs remove{change->from.directory, change->from.name, change->type == FileType::directory};
    reply = co_await serve(caller, remove, change);
  } else if (change->kind == Kind::setattr) {
    const SetattrArgs setattr{change->file, change->attributes};
    reply = co_await serve(caller, setattr, change);
  }
  if (reply.status == Status::no_entry && change->kind == Kind::remove)
    co_await inspector_.suspect_rename(caller, change->file);
  // Nothing is lost if what was to go, or to be altered, has gone already. A handle that we do not know proves nothing.
  const Handle& asked_about = change->kind == Kind::remove ? change->from.directory : change->file;
  const bool is_gone =
      reply.status == Status::no_entry || (reply.status == Status::stale && origin_.knows(asked_about));
  co_return is_gone && (change->kind == Kind::remove || change->kind == Kind::setattr) ? Status::ok : reply.status;
}

Task<Status> Export::check_foreseen(Caller caller, const link::NameChange* change, const Scene* scene) {
  const std::optional<link::NameChange::Victim>& victim = change->victim;
  const std::optional<Handle>& source = scene->places.front().file;
  const std::optional<Handle>& lost = scene->places.back().file;
  if (!change->from.empty() && source != change->file) co_return source ? Status::overtaken : Status::no_entry;
  if (!lost) co_return Status::ok;
  if (!victim) co_return Status::exists;
  const Inspector::AttrResult& sight = scene->before.at(*lost);
  const std::optional<Attributes>& now = sight.attributes;
  if (*lost != victim->file || !now) co_return Status::overtaken;
  if (now->type == FileType::directory || now->links > 1) co_return Status::ok;
  // It is about to go, and must take along nothing that the client did not mean to lose.
  if (!victim->goes) co_return Status::overtaken;
  if (now->type != FileType::regular) co_return Status::ok;
  const bool is_unchanged = co_await replays_.is_as_left(caller, *lost, victim->state, sight);
  co_return is_unchanged ? Status::ok : Status::overtaken;
}

Task<bool> Export::replaces_what_was_seen(Caller caller, const link::NameChange* change, Inspector::AttrResult sight) {
  const NewAttributes& wanted = change->attributes;
  if (!change->prior || !sight.attributes) co_return false;
  const Attributes& now = *sight.attributes;
  const link::NameChange::Prior& prior = *change->prior;
  // The client's own writes may clear the set-id bits.
  const auto agrees = [](std::optional<uint32_t> next, uint32_t seen, uint32_t found, uint32_t bits = UINT32_MAX) {
    return !next || ((found ^ seen) & bits) == 0 || found == *next;
  };
  if (!agrees(wanted.mode, prior.mode, now.mode, ACCESSPERMS) || !agrees(wanted.uid, prior.uid, now.uid) ||
      !agrees(wanted.gid, prior.gid, now.gid)) {
    co_return false;
  }
  // An mtime may be the only trace of another writer.
  if (now.type != FileType::regular || wanted.mtime.how == NewTime::How::keep) co_return true;
  co_return co_await replays_.is_as_left(caller, change->file, prior.state, sight);
}

Task<Inspector::AttrResult> Export::stamp(Caller caller, link::NamesArgs::Stamp times) {
  const FileLocks::Held held = co_await inspector_.locks().exclusive(caller, times.file);
  if (!held) co_return Inspector::AttrResult{held.status};
  const Inspector::AttrResult before = co_await inspector_.look(caller, times.file);
  if (!before.attributes) co_return before;
  if (times.mtime && before.attributes->type != FileType::regular && before.attributes->mtime != *times.mtime) {
    for (Status status = Status::interrupted; status == Status::interrupted;)
      status = co_await keep_mtime(&origin_, caller, times.file, *before.attributes, *times.mtime);
  }
  const Wcc wcc = co_await inspector_.look_after(caller, times.file, before, Versions::Change::attributes, times.ctime);
  co_return Inspector::AttrResult{.attributes = wcc.after};
}

}  // namespace tailorfs
