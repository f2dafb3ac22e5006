#include "proxy-client/pending/copies/transfers.h"

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

using link::kSnapshotStep;

// So many blocks cost less to send than to ask about, and go in one call.
constexpr size_t kFewBlocks = 4;
// After so many tries that another writer has spoilt, the slower way that nothing spoils is taken.
constexpr int kHopefulTries = 2;
// A snapshot is lost only with the server's run, so one that keeps failing is answered wrongly.
constexpr int kMostTries = kHopefulTries + 8;
constexpr size_t kSnapshotReads = 16;

Status take_part(Transfers::Fetched& copy, Slots& slots, uint64_t offset, uint32_t count, const FileReply& reply,
                 std::string_view data) {
  if (!reply.ok()) return reply.status;
  if (!reply.attributes) return Status::version_changed;
  if (reply.attributes->version != copy.known.version) {
    copy.known = *reply.attributes;
    return Status::version_changed;
  }
  if (data.size() != std::min<uint64_t>(count, copy.known.size - std::min(offset, copy.known.size)))
    return Status::version_changed;
  for (size_t at = 0; at < data.size(); at += link::kStoreBlock) {
    const std::string_view block = link::without_final_zeros(data.substr(at, link::kStoreBlock));
    if (const Result<void> kept = copy.content.write(slots, offset + at, block); !kept) {
      log::warning("cannot hold a whole file: {}", kept.error().message);
      return from_errno(kept.error().code);
    }
  }
  return Status::ok;
}

}  // namespace

Task<Status> Transfers::fetch(Caller caller, Fetched* copy, Slots* slots) {
  Status status = Status::version_changed;
  for (int tries = 0; status == Status::version_changed; ++tries) {
    if (tries == kMostTries) co_return Status::io;
    copy->content = {};
    Task<Status> fetching =
        tries < kHopefulTries ? fetch_through_cache(caller, copy, slots) : fetch_snapshot(caller, copy, slots);
    status = co_await fetching;
  }
  copy->content.size = copy->known.size;
  copy->content.mtime = copy->known.mtime;
  co_return status;
}

// The cache reads ahead.
Task<Status> Transfers::fetch_through_cache(Caller caller, Fetched* copy, Slots* slots) {
  for (uint64_t offset = 0; offset < copy->known.size; offset += kMaxTransfer) {
    const ReadArgs args{copy->file, offset, kMaxTransfer};
    const ReadReply reply = co_await cache_.call(caller, args);
    const Status status = take_part(*copy, *slots, offset, args.count, reply, reply.data.view());
    if (status != Status::ok) co_return status;
    if (!reply.eof) co_await runtime_.sleep(0s);  // A large cached file must not keep other calls waiting.
  }
  co_return Status::ok;
}

Task<Status> Transfers::fetch_snapshot(Caller caller, Fetched* copy, Slots* slots) {
  link::SnapshotArgs args{copy->file, link::StagingId{runtime_.random()}, 0, kSnapshotStep};
  Status status = Status::ok;
  for (uint64_t offset = 0; status == Status::ok && (offset == 0 || offset < copy->known.size);) {
    std::vector<link::DataReply> replies(
        offset == 0 ? 1 : std::min<uint64_t>(kSnapshotReads, (copy->known.size - offset - 1) / kSnapshotStep + 1));
    Subtasks reads;
    for (size_t i = 0; i < replies.size(); ++i) {
      args.offset = offset + i * kSnapshotStep;
      reads.spawn(assign(&replies[i], remote_.ask(caller, args)));
    }
    co_await reads.join();
    if (offset == 0 && replies[0].ok()) copy->known = replies[0].attributes.value_or(copy->known);
    for (const link::DataReply& reply : replies) {
      if (status == Status::ok) status = take_part(*copy, *slots, offset, kSnapshotStep, reply, reply.data.view());
      offset += kSnapshotStep;
    }
  }
  args.count = 0;
  std::ignore = co_await remote_.ask(caller, args);
  co_return status;
}

Task<SetattrReply> Transfers::store(const Copy* copy, const CopySnapshot* snapshot) {
  const Caller caller{snapshot->writer, snapshot->request};
  link::StagingId staging{runtime_.random()};
  std::set<uint64_t> staged;  // They are right whatever the base.
  Semaphore::Permit place;
  for (int tries = copy->base() ? 0 : 1;;) {
    Delta delta;
    if (tries == 0) {
      delta = co_await delta_from_base(copy, snapshot);
    } else if (tries <= kHopefulTries) {
      delta = co_await delta_from_server(copy, snapshot);
    }
    if (delta.base == Version::none) delta.offsets = snapshot->content.changes_from({});
    std::erase_if(delta.offsets, [&](uint64_t offset) { return staged.contains(offset); });

    link::StoreArgs args{{}, copy->file(), staging, 0, snapshot->content.size, snapshot->content.mtime, delta.base};
    Status prepared = Status::ok;
    if (staged.empty() && delta.offsets.size() <= kFewBlocks) {
      prepared = co_await read_blocks(snapshot, delta.offsets, &args);
    } else {
      place = {};
      place = co_await stagings_.acquire();
      prepared = co_await stage(snapshot, staging, delta.offsets);
      staged.insert(delta.offsets.begin(), delta.offsets.end());
      args.staged_blocks = staged.size();
    }
    // If a crash has taken blocks that are needed, the file has changed, unless that was this very store.
    if (prepared == Status::copy_unreadable) args = {{}, copy->file(), link::StagingId::none, 1};
    if (prepared != Status::ok && prepared != Status::copy_unreadable) co_return failure<SetattrReply>(prepared);

    if (!copy->has_closers()) args.guard = copy->origin();
    fault_point("store-sending");
    const SetattrReply reply = co_await remote_.ask(caller, args);
    if (reply.status == Status::staging_gone) {
      if (prepared != Status::ok) co_return failure<SetattrReply>(Status::io);
      staging = link::StagingId{runtime_.random()};
      staged.clear();
    } else if (reply.status == Status::base_gone) {
      ++tries;
    } else {
      co_return reply;
    }
  }
}

// A program that writes a file anew often writes much of what was there.
Task<Transfers::Delta> Transfers::delta_from_base(const Copy* copy, const CopySnapshot* snapshot) {
  Delta delta{copy->origin().version, snapshot->content.changes_from(*copy->base())};
  const auto overwritten = std::ranges::lower_bound(delta.offsets, copy->origin().size) - delta.offsets.begin();
  if (static_cast<size_t>(overwritten) > kFewBlocks) {
    const std::optional<Attributes> now = co_await drop_equal(copy, snapshot, &delta.offsets);
    if (now && now->version != delta.base) co_return co_await delta_from_server(copy, snapshot);
  } else if (snapshot->content.blocks.size() <= 1 && snapshot->content.size <= link::kStoreBlock) {
    delta.base = Version::none;  // So that another writer costs no second try.
  }
  co_return delta;
}

Task<Transfers::Delta> Transfers::delta_from_server(const Copy* copy, const CopySnapshot* snapshot) {
  const Content& content = snapshot->content;
  const uint64_t their_size = std::min(copy->known().size, content.size);
  if (content.blocks.size() <= kFewBlocks && their_size <= kFewBlocks * link::kStoreBlock) co_return Delta();
  if (content.is_mostly_holes(their_size)) co_return Delta();
  Delta delta;
  for (uint64_t offset = 0; offset < their_size; offset += link::kStoreBlock) delta.offsets.push_back(offset);
  for (auto block = content.blocks.lower_bound(their_size); block != content.blocks.end(); ++block)
    delta.offsets.push_back(block->first);
  const std::optional<Attributes> now = co_await drop_equal(copy, snapshot, &delta.offsets);
  // What the server has in our holes is known only up to `their_size`.
  const bool has_holes = content.blocks.size() * link::kStoreBlock < content.size;
  if (now && !(has_holes && std::min(now->size, content.size) > their_size)) delta.base = now->version;
  co_return delta;
}

// Gives the one state of the server's that has the dropped blocks. Without one, it drops nothing.
Task<std::optional<Attributes>> Transfers::drop_equal(const Copy* copy, const CopySnapshot* snapshot,
                                                      std::vector<uint64_t>* offsets) {
  const Caller caller{snapshot->writer};
  std::optional<Attributes> state;
  std::vector<uint64_t> different;
  auto next = offsets->begin();
  while (next != offsets->end() && (!state || *next < state->size)) {
    link::DigestArgs args{copy->file()};
    while (next != offsets->end() && args.offsets.size() < link::kDigestsPerCall) args.offsets.push_back(*next++);
    const link::DataReply reply = co_await remote_.ask(caller, args);
    if (!reply.ok() || !reply.attributes || (state && state->version != reply.attributes->version))
      co_return std::nullopt;
    state = reply.attributes;
    for (size_t i = 0; i < args.offsets.size(); ++i) {
      const ByteRange range = ByteRange::at(args.offsets[i], link::kStoreBlock);
      const Result<Bytes> ours = co_await snapshot->content.read(runtime_, range);
      const Bytes theirs = reply.data.slice(i * link::kDigestSize, link::kDigestSize);
      const auto compare = [&] { return ours && link::digest_of(ours->view()) == theirs.view(); };
      if (const bool is_equal = co_await runtime_.offload(compare); !is_equal) different.push_back(range.begin);
    }
  }
  different.insert(different.end(), next, offsets->end());
  *offsets = std::move(different);
  co_return state;
}

// Gives Status::copy_unreadable for a block that cannot be read.
Task<Status> Transfers::read_blocks(const CopySnapshot* snapshot, std::span<const uint64_t> offsets,
                                    link::Blocks* into) {
  for (const uint64_t offset : offsets) {
    const Result<Bytes> block = co_await snapshot->content.read(runtime_, ByteRange::at(offset, link::kStoreBlock));
    if (!block) co_return Status::copy_unreadable;
    into->blocks.push_back({offset, block->slice(0, link::without_final_zeros(block->view()).size())});
  }
  co_return Status::ok;
}

Task<Status> Transfers::stage(const CopySnapshot* snapshot, link::StagingId staging, std::vector<uint64_t> offsets) {
  const Caller caller{.credential = snapshot->writer, .priority = Priority::background};
  Status outcome = Status::ok;
  Subtasks calls;
  for (std::span<const uint64_t> left = offsets; !left.empty() && outcome == Status::ok;) {
    const std::span<const uint64_t> some = left.first(std::min(left.size(), kFewBlocks));
    left = left.subspan(some.size());
    link::StageArgs args{{}, staging};
    if (const Status read = co_await read_blocks(snapshot, some, &args); read != Status::ok) co_return read;
    Window::Slot slot = co_await upstream_.acquire(std::max<uint64_t>(args.bytes(), link::kStoreBlock));
    calls.spawn(stage_some(caller, std::move(args), std::move(slot), &outcome));
  }
  co_await calls.join();
  co_return outcome;
}

Task<void> Transfers::stage_some(Caller caller, link::StageArgs args, Window::Slot slot, Status* outcome) {
  const Reply reply = co_await remote_.ask(caller, args);
  if (!reply.ok()) *outcome = reply.status;
  if (args.bytes() >= link::kStoreBlock) upstream_.complete(std::move(slot), args.bytes());
}

}  // namespace tailorfs
