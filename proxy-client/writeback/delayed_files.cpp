// Reading through delayed changes, changes of names, and the server's calls.
#include "proxy-client/writeback/delayed_files.h"

#include "common/base/fault_point.h"

namespace tailorfs {

DelayedFiles::DelayedFiles(Parts parts, bool may_delay)
    : parts_(parts), may_delay_(may_delay), verifier_(Verifier{parts.runtime.random()}) {}

// Gives the file if the origin's state is not one that our own work explains.
DirtyFiles::Pointer DelayedFiles::overlay(const Handle& file, Attributes& attributes) {
  DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  if (dirty == nullptr) return nullptr;
  Wcc::Before& known = dirty->known;
  const bool explained = attributes.version == known.version ||
                         (dirty->record.exclusive && attributes.size == known.size && attributes.mtime == known.mtime);
  if (!explained && !dirty->record.exclusive) dirty->merge(attributes, Version{parts_.runtime.random()});
  if (attributes.version == known.version && attributes.ctime != known.ctime) {  // A new mode, link or name.
    known.ctime = attributes.ctime;
    dirty->record.attributes.ctime = std::max(dirty->record.attributes.ctime + 1ns, parts_.runtime.wall_time());
  }
  dirty->record.attributes.apply_to(attributes);
  return explained || !dirty->record.exclusive ? nullptr : dirty;
}

template <class Args, class... Extra>
Task<typename Args::Reply> DelayedFiles::pass(Caller caller, Args args, Extra... extra) {
  for (bool may_ask_again = !Change<Args>;; may_ask_again = false) {
    Flusher::DiscardWatch discarded(parts_.flusher);
    typename Args::Reply reply = co_await parts_.cache.serve(caller, args, extra...);
    // The origin's size of a file whose delayed changes went with it was never the true one.
    bool is_outdated = false;
    if (!Change<Args> && !discarded.files.empty()) {
      for_each_attributes(args, reply, [&](const Handle& file, const Attributes& /*attributes*/) {
        is_outdated = is_outdated || discarded.files.contains(file);
      });
    }
    if (is_outdated) continue;
    if (parts_.dirty.all().empty()) co_return reply;

    for_each_wcc(args, reply, [&](const Handle& file, Wcc& wcc) {
      const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
      if (dirty == nullptr || !wcc.before) return;
      const link::DirtyAttributes& shown = dirty->record.attributes;
      wcc.before = {shown.size, shown.mtime, shown.ctime, shown.version};
    });
    std::vector<DirtyFiles::Pointer> doubtful;
    for_each_attributes(args, reply, [&](const Handle& file, Attributes& attributes) {
      if (DirtyFiles::Pointer dirty = overlay(file, attributes)) doubtful.push_back(std::move(dirty));
    });
    if (doubtful.empty() || !may_ask_again) co_return reply;
    // If another writer has won, showing our changes would hide its work.
    for (const DirtyFiles::Pointer& dirty : doubtful) co_await parts_.flusher.wait_for_verdict(dirty);
  }
}

template Task<AccessReply> DelayedFiles::pass(Caller, AccessArgs);
template Task<ReadlinkReply> DelayedFiles::pass(Caller, ReadlinkArgs);
template Task<ReaddirReply> DelayedFiles::pass(Caller, ReaddirArgs);
template Task<FsstatReply> DelayedFiles::pass(Caller, FsstatArgs);
template Task<FsinfoReply> DelayedFiles::pass(Caller, FsinfoArgs);
template Task<PathconfReply> DelayedFiles::pass(Caller, PathconfArgs);
template Task<LinkReply> DelayedFiles::pass(Caller, LinkArgs);
template Task<SetattrReply> DelayedFiles::pass(Caller, SetattrArgs);
template Task<CreateReply> DelayedFiles::pass(Caller, CreateArgs);

template <class Args>
Task<typename Args::Reply> DelayedFiles::change(Caller caller, Args args) {
  if (auto delayed = co_await parts_.names.try_to_delay(caller, args); delayed) co_return std::move(*delayed);
  typename Args::Reply reply = co_await go_through(caller, args);
  parts_.names.went_through(caller, args, reply);
  co_return reply;
}

template Task<RemoveReply> DelayedFiles::change(Caller, RemoveArgs);
template Task<RenameReply> DelayedFiles::change(Caller, RenameArgs);
template Task<LinkReply> DelayedFiles::change(Caller, LinkArgs);
template Task<SetattrReply> DelayedFiles::change(Caller, SetattrArgs);

Task<FileReply> DelayedFiles::getattr(Caller caller, Handle file, Use use) {
  return pass(caller, GetattrArgs{file}, use);
}

Task<LookupReply> DelayedFiles::lookup(Caller caller, LookupArgs args, Use use) {
  return pass(caller, std::move(args), use);
}

Task<ReadReply> DelayedFiles::serve(Caller caller, ReadArgs args) {
  if (parts_.dirty.find(args.file) != nullptr) {
    const AccessArgs may_i{args.file};
    const AccessReply access = co_await pass(caller, may_i);
    if (!access.ok()) co_return failure<ReadReply>(access.status);
    const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file);
    // What lies below the pieces of a file that has lost may be the winner's.
    if (dirty != nullptr && access.attributes && !dirty->is_being_set_aside) {
      const Attributes attributes = *access.attributes;
      const bool is_writer = dirty->record.credential == caller.credential && caller.credential.uid == attributes.uid;
      if (is_writer || (access.granted & (may::read | may::execute)) != 0)
        co_return co_await read_dirty(caller, args, attributes, dirty);
    }
    if (const Status status = co_await parts_.flusher.make_clean(args.file); status != Status::ok)
      co_return failure<ReadReply>(Status::io);
  }
  ReadReply reply = co_await parts_.cache.serve(caller, args);
  if (reply.attributes) overlay(args.file, *reply.attributes);
  co_return reply;
}

// The pieces are taken first: whatever is flushed meanwhile is among them, so it does not matter what the cache shows
// of it.
Task<ReadReply> DelayedFiles::read_dirty(Caller caller, ReadArgs args, Attributes attributes,
                                         DirtyFiles::Pointer file) {
  const ByteRange wanted = ByteRange::at(args.offset, std::min(args.count, kMaxTransfer));
  const ByteRange range{std::min(wanted.begin, attributes.size), std::min(wanted.end, attributes.size)};
  const std::vector<Piece> pieces = file->pieces(range);
  ReadReply reply{{{}, attributes}, Bytes::zeros(range.size()), range.end == attributes.size};

  ByteRange below{range.begin, std::min(range.end, file->resize ? file->resize->cut : UINT64_MAX)};
  for (const Piece& piece : pieces) below.begin = piece.offset == below.begin ? piece.range().end : below.begin;
  if (below.begin < below.end) {
    const ReadArgs rest{args.file, below.begin, static_cast<uint32_t>(below.size())};
    const ReadReply clean = co_await parts_.cache.serve(caller, rest);
    if (!clean.ok()) co_return failure<ReadReply>(clean.status);
    // The wait may have brought another writer's version, or a shorter file. Asking settles which changes still hold.
    const AccessArgs ask{args.file};
    if (!clean.attributes || clean.attributes->version != file->known.version) std::ignore = co_await pass(caller, ask);
    if (!parts_.dirty.contains(file) || file->is_being_set_aside || file->record.attributes.size < range.end)
      co_return co_await serve(caller, args);
    clean.data.view().copy(&reply.data.writable()[below.begin - range.begin], below.size());
  }
  const uint64_t from_below = below.begin < below.end ? below.size() : 0;
  parts_.cache.count_local_read(range.size() - from_below, from_below == 0);
  if (pieces.empty()) co_return reply;

  const auto read = [&] { return read_pieces(pieces); };
  const auto extents = co_await parts_.runtime.offload(read);
  if (!extents) {
    file->damaged = true;
    parts_.flusher.hurry(args.file);
    co_return failure<ReadReply>(Status::io);
  }
  for (const auto& [offset, data] : *extents)
    data.view().copy(&reply.data.writable()[offset - range.begin], data.size());
  co_return reply;
}

Task<CreateReply> DelayedFiles::serve(Caller caller, CreateArgs args) {
  CreateReply reply = co_await change(caller, args);
  if (!reply.ok() || !reply.existed || !args.attributes.size) co_return reply;
  if (!reply.file) co_return failure<CreateReply>(Status::stale);
  if (!caller.request.empty()) ++caller.request.words[1];
  const SetattrArgs resize{*reply.file, {.size = args.attributes.size}};
  const SetattrReply resized = co_await serve(caller, resize);
  reply.status = resized.status;
  reply.attributes = resized.wcc.after;
  co_return reply;
}

template <class Args>
Task<typename Args::Reply> DelayedFiles::remove_name(Caller caller, Args args, Victim victim) {
  if (victim.flushed != Status::ok) co_return failure<typename Args::Reply>(victim.flushed);
  const auto expecting = parts_.flusher.expect_removal();
  parts_.dirty.note_removal(victim.doomed, true);
  const typename Args::Reply reply = co_await pass(caller, args);
  for (const SideEffect& effect : reply.side_effects) {
    if (effect.gone) co_await parts_.flusher.discard(effect.file);
  }
  parts_.dirty.note_removal(victim.doomed, false);
  co_return reply;
}

bool DelayedFiles::has_unsettled_files() const {
  return !parts_.dirty.all().empty() || !parts_.flusher.losses().empty();
}

Task<Status> DelayedFiles::flush_named(Caller caller, LookupArgs name) {
  const LookupReply found = co_await parts_.cache.serve(caller, name, Use::browse);
  if (!found.ok()) co_return Status::ok;
  co_return co_await make_clean_for_change(found.file, parts_.runtime.now());
}

// The file's other names may be where the server cannot reach them, so only one that has none may stay delayed.
Task<DelayedFiles::Victim> DelayedFiles::prepare_to_remove(Caller caller, LookupArgs name) {
  const LookupReply found = co_await parts_.cache.serve(caller, name, Use::browse);
  Victim victim;
  if (!found.ok() || parts_.dirty.find(found.file) == nullptr) co_return victim;
  if (found.attributes && found.attributes->links == 1) {
    victim.doomed = found.file;
  } else {
    victim.flushed = co_await make_clean_for_change(found.file, parts_.runtime.now());
  }
  co_return victim;
}

Task<RemoveReply> DelayedFiles::go_through(Caller caller, RemoveArgs args) {
  const LookupArgs name{args.directory, args.name};
  Victim victim;
  if (has_unsettled_files()) victim = co_await prepare_to_remove(caller, name);
  co_return co_await remove_name(caller, args, victim);
}

Task<RenameReply> DelayedFiles::go_through(Caller caller, RenameArgs args) {
  Victim victim;
  if (has_unsettled_files()) {
    const LookupArgs from{args.from_directory, args.from_name};
    const LookupArgs to{args.to_directory, args.to_name};
    const LookupReply replaced = co_await parts_.cache.serve(caller, to, Use::browse);
    // The origin must never hold an empty file where a whole one was.
    if (replaced.ok()) victim.flushed = co_await flush_named(caller, from);
    if (replaced.ok() && victim.flushed == Status::ok) victim = co_await prepare_to_remove(caller, to);
  }
  co_return co_await remove_name(caller, args, victim);
}

Task<void> DelayedFiles::revoke(link::RecallArgs files) {
  Subtasks waits;
  for (const std::vector<Handle>* list : {&files.changed, &files.removed}) {
    for (const Handle& file : *list) {
      parts_.metadata.distrust(file);
      if (list == &files.removed) waits.spawn(parts_.flusher.discard(file));
      parts_.flusher.hurry(file);
      parts_.name_log.hurry(file);
      if (kernel_ != nullptr) waits.spawn(kernel_->forget(file));
    }
  }
  co_await waits.join();
}

Task<void> DelayedFiles::revoke_all() {
  parts_.metadata.distrust_all();
  parts_.flusher.hurry_all();
  parts_.name_flusher.hurry_all();
  co_await forget_in_kernel();
}

Task<void> DelayedFiles::forget_in_kernel() {
  if (kernel_ != nullptr) co_await kernel_->forget_all();
}

link::ReclaimArgs DelayedFiles::claims() const {
  const auto handles_in = [](const auto& table, size_t most) {
    std::vector<Handle> files;
    for (const auto& [handle, state] : table) files.push_back(handle);
    std::ranges::sort(files);
    files.resize(std::min(files.size(), most));
    return files;
  };
  return {handles_in(parts_.dirty.all(), link::kMaxDirtyFiles),
          handles_in(parts_.name_log.files(), link::kMaxHeldFiles)};
}

Task<Result<void>> DelayedFiles::flush_all() {
  parts_.flusher.hurry_all();
  const Result<void> names = co_await parts_.name_flusher.flush_all();
  co_return co_await parts_.flusher.flush_all(names);
}

Task<link::Empty> DelayedFiles::serve(link::RecallArgs args) {
  fault_point("recall-received");
  recalls_ += args.changed.size() + args.removed.size();
  co_await revoke(std::move(args));
  co_return link::Empty();
}

Task<link::FlushReply> DelayedFiles::serve(link::FlushArgs args) {
  fault_point("flush-requested");
  link::FlushReply reply;
  const DirtyFiles::Pointer before = parts_.dirty.find(args.file);
  const bool is_recall = args.wanted || before == nullptr || before->is_clean();
  const link::RecallArgs recall{{args.file}};
  Subtasks forgetting;
  if (is_recall) {
    ++recalls_;
    forgetting.spawn(revoke(recall));
  }
  co_await parts_.name_log.catch_up(args.file);
  if (!is_recall && parts_.dirty.find(args.file) == nullptr) co_return co_await serve(args);
  if (const ByteRange wanted = args.wanted.value_or(ByteRange::everything()); is_recall && wanted.size() > 0)
    reply.status = co_await parts_.flusher.make_range_clean(args.file, wanted);
  // Brought back by a crash, the changes would claim a file that is another's by then.
  if (is_recall) co_await parts_.name_log.forget_for_good();
  co_await forgetting.join();
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file)) {
    reply.attributes = dirty->record.attributes;
    if (args.wanted) reply.unflushed = dirty->ranges(link::kMaxRanges);
  }
  co_return reply;
}

}  // namespace tailorfs
