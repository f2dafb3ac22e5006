#include "proxy-client/layers/dirty_view.h"

namespace tailorfs {

DirtyFiles::Pointer DirtyView::overlay(const Handle& file, Attributes& attributes) {
  DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  return dirty == nullptr || dirty->overlay(attributes, parts_.runtime) ? nullptr : dirty;
}

template <class Args, class... Extra>
Task<typename Args::Reply> DirtyView::pass(Caller caller, Args args, Extra... extra) {
  for (bool may_ask_again = !Change<Args>;; may_ask_again = false) {
    DirtyFiles::DiscardWatch discarded(parts_.dirty);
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
      const link::DirtyAttributes& shown = dirty->shown();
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

template Task<AccessReply> DirtyView::pass(Caller, AccessArgs);
template Task<ReadlinkReply> DirtyView::pass(Caller, ReadlinkArgs);
template Task<ReaddirReply> DirtyView::pass(Caller, ReaddirArgs);
template Task<FsstatReply> DirtyView::pass(Caller, FsstatArgs);
template Task<FsinfoReply> DirtyView::pass(Caller, FsinfoArgs);
template Task<PathconfReply> DirtyView::pass(Caller, PathconfArgs);
template Task<LinkReply> DirtyView::pass(Caller, LinkArgs);
template Task<SetattrReply> DirtyView::pass(Caller, SetattrArgs);
template Task<CreateReply> DirtyView::pass(Caller, CreateArgs);
template Task<RemoveReply> DirtyView::pass(Caller, RemoveArgs);
template Task<RenameReply> DirtyView::pass(Caller, RenameArgs);
template Task<FileReply> DirtyView::pass(Caller, GetattrArgs, Use);
template Task<LookupReply> DirtyView::pass(Caller, LookupArgs, Use);

Task<ReadReply> DirtyView::read(Caller caller, ReadArgs args) {
  if (parts_.dirty.find(args.file) != nullptr) {
    const AccessArgs may_i{args.file};
    const AccessReply access = co_await pass(caller, may_i);
    if (!access.ok()) co_return failure<ReadReply>(access.status);
    const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file);
    // What lies below the pieces of a file that has lost may be the winner's.
    if (dirty != nullptr && access.attributes && !dirty->delivery().has_lost() && !dirty->awaits_append()) {
      const Attributes attributes = *access.attributes;
      const bool is_writer = dirty->writer() == caller.credential && caller.credential.uid == attributes.uid;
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
Task<ReadReply> DirtyView::read_dirty(Caller caller, ReadArgs args, Attributes attributes, DirtyFiles::Pointer file) {
  const ByteRange wanted = ByteRange::at(args.offset, std::min(args.count, kMaxTransfer));
  const ByteRange range{std::min(wanted.begin, attributes.size), std::min(wanted.end, attributes.size)};
  const std::vector<Piece> pieces = file->extents().pieces(range);
  ReadReply reply{{{}, attributes}, Bytes::zeros(range.size()), range.end == attributes.size};

  ByteRange below{range.begin, std::min(range.end, file->cut())};
  for (const Piece& piece : pieces) below.begin = piece.offset == below.begin ? piece.range().end : below.begin;
  if (below.begin < below.end) {
    const ReadArgs rest{args.file, below.begin, static_cast<uint32_t>(below.size())};
    const ReadReply clean = co_await parts_.cache.serve(caller, rest);
    if (!clean.ok()) co_return failure<ReadReply>(clean.status);
    // The wait may have brought another writer's version, or a shorter file. Asking settles which changes still hold.
    const AccessArgs ask{args.file};
    if (!clean.attributes || clean.attributes->version != file->known().version)
      std::ignore = co_await pass(caller, ask);
    if (!parts_.dirty.contains(file) || file->delivery().has_lost() || file->shown().size < range.end)
      co_return co_await read(caller, args);
    clean.data.view().copy(&reply.data.writable()[below.begin - range.begin], below.size());
  }
  const uint64_t from_below = below.begin < below.end ? below.size() : 0;
  parts_.cache.count_local_read(range.size() - from_below, from_below == 0);
  if (pieces.empty()) co_return reply;

  const auto read_journal = [&] { return read_pieces(pieces); };
  const auto extents = co_await parts_.runtime.offload(read_journal);
  if (!extents) {
    file->note_damage();
    file->delivery().hurry();
    co_return failure<ReadReply>(Status::io);
  }
  for (const auto& [offset, data] : *extents)
    data.view().copy(&reply.data.writable()[offset - range.begin], data.size());
  co_return reply;
}

}  // namespace tailorfs
