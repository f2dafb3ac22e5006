#include "proxy-client/layers/write_back_layer.h"

namespace tailorfs {

Task<FileReply> WriteBackLayer::getattr(Caller caller, Handle file, Use use) {
  if (use == Use::open) parts_.errors.note_open(file);
  return parts_.view.pass(caller, GetattrArgs{file}, use);
}

Task<LookupReply> WriteBackLayer::lookup(Caller caller, LookupArgs args, Use use) {
  if (use == Use::open && parts_.errors.may_refuse_any()) return look_up_to_open(caller, std::move(args));
  return parts_.view.pass(caller, std::move(args), use);
}

Task<LookupReply> WriteBackLayer::look_up_to_open(Caller caller, LookupArgs args) {
  const LookupReply reply = co_await parts_.view.pass(caller, args, Use::open);
  if (reply.ok()) parts_.errors.note_open(reply.file);
  co_return reply;
}

template <class Args>
Task<typename Args::Reply> WriteBackLayer::change(Caller caller, Args args, Writer writer) {
  if (auto delayed = co_await parts_.names.try_to_delay(caller, args); delayed) co_return std::move(*delayed);
  co_await parts_.journal.keep_order();
  typename Args::Reply reply = co_await go_through(caller, args, writer);
  parts_.names.went_through(caller, args, reply);
  co_return reply;
}

Task<SetattrReply> WriteBackLayer::serve(Caller caller, SetattrArgs args) {
  const Writer writer = parts_.errors.writer(caller);
  if (const auto delayed = co_await parts_.writes.try_to_delay(caller, args, writer); delayed) co_return *delayed;
  co_return co_await change(caller, args, writer);
}

Task<CreateReply> WriteBackLayer::serve(Caller caller, CreateArgs args) {
  CreateReply reply = co_await change(caller, args, parts_.errors.writer(caller));
  if (reply.ok() && reply.existed && reply.file) parts_.errors.note_open(*reply.file);
  if (!reply.ok() || !reply.existed || !args.attributes.size) co_return reply;
  if (!reply.file) co_return failure<CreateReply>(Status::stale);
  if (!caller.request.empty()) ++caller.request.words[1];
  const SetattrArgs resize{*reply.file, {.size = args.attributes.size}};
  const SetattrReply resized = co_await serve(caller, resize);
  reply.status = resized.status;
  reply.attributes = resized.wcc.after;
  co_return reply;
}

Task<RemoveReply> WriteBackLayer::serve(Caller caller, RemoveArgs args) {
  return change(caller, std::move(args), parts_.errors.writer(caller));
}

Task<RenameReply> WriteBackLayer::serve(Caller caller, RenameArgs args) {
  return change(caller, std::move(args), parts_.errors.writer(caller));
}

Task<LinkReply> WriteBackLayer::serve(Caller caller, LinkArgs args) {
  return change(caller, std::move(args), parts_.errors.writer(caller));
}

Task<CreateReply> WriteBackLayer::go_through(Caller caller, CreateArgs args, Writer /*writer*/) {
  return parts_.view.pass(caller, std::move(args));
}

Task<LinkReply> WriteBackLayer::go_through(Caller caller, LinkArgs args, Writer /*writer*/) {
  return parts_.view.pass(caller, std::move(args));
}

Task<SetattrReply> WriteBackLayer::go_through(Caller caller, SetattrArgs args, Writer writer) {
  return parts_.writes.go_through(caller, args, writer);
}

Task<RemoveReply> WriteBackLayer::go_through(Caller caller, RemoveArgs args, Writer writer) {
  const LookupArgs name{args.directory, args.name};
  Victim victim;
  if (!parts_.dirty.all().empty()) victim = co_await prepare_to_remove(caller, name, writer);
  co_return co_await remove_name(caller, args, victim);
}

Task<RenameReply> WriteBackLayer::go_through(Caller caller, RenameArgs args, Writer writer) {
  Victim victim;
  if (!parts_.dirty.all().empty() || parts_.errors.may_refuse_any()) {
    const LookupArgs from{args.from_directory, args.from_name};
    const LookupArgs to{args.to_directory, args.to_name};
    const LookupReply replaced = co_await parts_.cache.serve(caller, to, Use::browse);
    if (replaced.ok()) victim.flushed = co_await prepare_to_replace_with(caller, from, writer);
    if (replaced.ok() && victim.flushed == Status::ok) victim = co_await prepare_to_remove(caller, to, writer);
  }
  co_return co_await remove_name(caller, args, victim);
}

// The origin must never hold an empty file where a whole one was.
Task<Status> WriteBackLayer::prepare_to_replace_with(Caller caller, LookupArgs name, Writer writer) {
  const LookupReply found = co_await parts_.cache.serve(caller, name, Use::browse);
  if (!found.ok()) co_return Status::ok;
  const Status flushed = co_await parts_.flusher.make_clean_for_good(found.file);
  co_return parts_.errors.refuse_replacing(found.file, writer) ? Status::io : flushed;
}

// The file's other names may be where the server cannot reach them, so only one that has none may stay delayed.
Task<WriteBackLayer::Victim> WriteBackLayer::prepare_to_remove(Caller caller, LookupArgs name, Writer writer) {
  const LookupReply found = co_await parts_.cache.serve(caller, name, Use::browse);
  Victim victim;
  if (!found.ok() || parts_.dirty.find(found.file) == nullptr) co_return victim;
  if (found.attributes && found.attributes->links == 1) {
    victim.doomed = found.file;
  } else {
    victim.flushed = co_await parts_.writes.make_clean_for_change(found.file, writer);
  }
  co_return victim;
}

template <class Args>
Task<typename Args::Reply> WriteBackLayer::remove_name(Caller caller, Args args, Victim victim) {
  if (victim.flushed != Status::ok) co_return failure<typename Args::Reply>(victim.flushed);
  const auto expecting = parts_.flusher.expect_removal();
  // A client that died before the answer would otherwise take the stale handle for another writer's work.
  if (parts_.dirty.note_removal(victim.doomed, true)) std::ignore = co_await parts_.journal.sync();
  const typename Args::Reply reply = co_await parts_.view.pass(caller, args);
  for (const SideEffect& effect : reply.side_effects) {
    const bool is_discarded = effect.gone && parts_.dirty.discard(effect.file);
    if (is_discarded && effect.file != victim.doomed) std::ignore = co_await parts_.journal.sync();
  }
  parts_.dirty.note_removal(victim.doomed, false);
  co_return reply;
}

}  // namespace tailorfs
