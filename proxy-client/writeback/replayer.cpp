#include "proxy-client/writeback/replayer.h"

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

constexpr uint64_t kBatchBytes = 128 * KiB;
constexpr uint64_t kRoundBytes = 64 * MiB;
constexpr uint64_t kBytesCheckedAtOnce = 4 * MiB;
constexpr uint64_t kCallOverhead = 512;

}  // namespace

std::vector<Piece> Replayer::next_batch(Round& round) {
  std::vector<Piece> batch;
  for (uint64_t bytes = 0; bytes < kBatchBytes && batch.size() < link::kMaxRanges && has_more(round);) {
    const Piece& piece = batch.emplace_back(round.file->pieces(round.left.front(), UINT64_MAX, 1).front());
    if (piece.sequence > round.to_sequence) round.stand_ins.push_back(piece);
    round.left.front().begin = piece.range().end;
    bytes += piece.length;
  }
  return batch;
}

bool Replayer::has_more(Round& round) {
  while (!round.left.empty() && round.file->pieces(round.left.front(), UINT64_MAX, 1).empty()) round.left.pop_front();
  return !round.left.empty();
}

Task<void> Replayer::look_for_damage(DirtyFiles::Pointer file) {
  const Semaphore::Permit turn = co_await file->checking.acquire();
  const uint64_t sequence = file->record.sequence;
  for (uint64_t cursor = 0; !file->damaged && file->checked_to < sequence;) {
    std::vector<Piece> pieces = file->pieces({cursor, UINT64_MAX}, sequence, kBytesCheckedAtOnce);
    if (pieces.empty()) break;
    cursor = pieces.back().range().end;
    std::erase_if(pieces, [&](const Piece& piece) { return piece.sequence <= file->checked_to; });
    if (pieces.empty()) continue;
    const auto is_sound = [](const Piece& piece) { return static_cast<bool>(piece.place.read()); };
    const auto check = [&] { return std::ranges::all_of(pieces, is_sound); };
    if (const bool are_sound = co_await runtime_.offload(check); !are_sound) file->damaged = true;
  }
  file->checked_to = sequence;
}

Task<Window::Slot> Replayer::wait_for_room(DirtyFiles::Pointer file, uint64_t bytes) {
  Semaphore::Permit turn;
  if (file->waiters == 0) turn = co_await unhurried_.acquire();
  co_return co_await window_.acquire(bytes);
}

Task<Status> Replayer::round(DirtyFiles::Pointer file) {
  const uint64_t size = std::min(file->bytes(), kBatchBytes) + kCallOverhead;
  Window::Slot slot = window_.overtake();
  if (file->waiters + file->range_waiters == 0) slot = co_await wait_for_room(file, size);
  // A single batch is read whole before it goes.
  if (file->bytes() > kBatchBytes || file->piece_count() > link::kMaxRanges) co_await look_for_damage(file);
  if (file->is_clean()) co_return Status::ok;
  if (file->damaged) co_return Status::io;

  const Instant start = runtime_.now();
  Round round{file, file->sequence_after(kRoundBytes), file->resize_sequence};
  for (const Piece& piece : file->pieces(ByteRange::everything(), round.to_sequence))
    round.left.push_back(piece.range());
  const bool takes_all = round.to_sequence == file->record.sequence;
  link::ReplayArgs last{.commit = true};
  if (takes_all) last.finish = file->record.attributes;

  std::vector<Piece> batch = next_batch(round);
  if (has_more(round)) {
    Scope sends;
    const link::ReplayArgs first{.resize = file->resize};
    sends.spawn(send(&round, first, std::exchange(batch, {}), std::move(slot)));
    if (first.resize) co_await sends.join();  // Nothing may overtake it.
    while (round.goes_on() && has_more(round)) {
      slot = co_await wait_for_room(file, kBatchBytes);
      if (round.goes_on()) sends.spawn(send(&round, link::ReplayArgs(), next_batch(round), std::move(slot)));
    }
    co_await sends.join();
    // A batch may have followed the refused one, and the run must not stay open at the server until the next try.
    const link::ReplayArgs only_commit{.commit = true};
    if (round.status != Status::ok && !round.verifiers.empty())
      co_await send(&round, only_commit, std::vector<Piece>(), window_.overtake());
    slot = window_.overtake();
  } else {
    last.resize = file->resize;
  }
  if (!round.goes_on()) co_return round.status;
  co_await send(&round, last, std::move(batch), std::move(slot));
  // A resize that came meanwhile repeats the cut of this one, so the data must stay to go again.
  if (!round.goes_on()) co_return round.status;

  if (std::ranges::count(round.verifiers, round.verifiers.back()) == std::ssize(round.verifiers)) {
    if (takes_all) file->since = start;
    // Sent again, they could land on top of what another client has written since.
    for (const Piece& sent : round.stand_ins) {
      for (const Piece& piece : file->pieces(sent.range(), sent.sequence)) dirty_.erase_range(*file, piece.range());
    }
    fault_point("before-retire");
    co_await dirty_.retire(file, round.to_sequence);
  }
  co_return Status::ok;
}

Task<void> Replayer::send(Round* round, link::ReplayArgs args, std::vector<Piece> pieces, Window::Slot slot) {
  DirtyFile& file = *round->file;
  const ByteRange span = pieces.empty() ? ByteRange() : ByteRange{pieces.front().offset, pieces.back().range().end};
  file.in_flight.push_back(span);
  const auto read = [&] { return read_pieces(pieces); };
  Result<std::vector<link::ReplayArgs::Extent>> extents = args.extents;
  if (!pieces.empty()) extents = co_await runtime_.offload(read);

  auto reply = failure<link::ReplayReply>(Status::io);
  if (extents) {
    args.file = file.record.file;
    args.extents = std::move(*extents);
    if (file.record.exclusive) args.base = file.record.base;
    const Caller caller{.credential = file.record.credential,
                        .priority = file.waiters > 0 || (file.range_waiters > 0 && (args.commit || args.resize))
                                        ? Priority::foreground
                                        : Priority::background};
    fault_point("before-replay");
    reply = co_await remote_.ask(caller, args);
    fault_point("after-replay");
    note_answer(file, reply);
  } else {
    log::error("{}", extents.error().message);
    file.damaged = true;
  }

  uint64_t bytes = 0;
  for (const Piece& piece : pieces) bytes += piece.length;
  if (bytes > 0) window_.complete(std::move(slot), bytes + kCallOverhead);
  if (round->status == Status::ok) round->status = reply.status;
  if (reply.ok() && (bytes > 0 || args.commit)) round->verifiers.push_back(reply.verifier);
  if (reply.ok() && args.resize && file.resize_sequence == round->resize_sequence) file.resize.reset();
  file.in_flight.erase(std::ranges::find(file.in_flight, span));
  dirty_.changed.notify_all();
}

void Replayer::note_answer(DirtyFile& file, const link::ReplayReply& reply) {
  if (!reply.wcc.after) return;
  ++file.answers;
  if (!file.record.exclusive && (!reply.wcc.before || reply.wcc.before->version != file.known.version)) {
    file.merge(*reply.wcc.after, Version{runtime_.random()});
  }
  file.known = Wcc::Before::of(*reply.wcc.after);
}

Task<bool> Replayer::send_range(DirtyFiles::Pointer file, ByteRange range) {
  co_await look_for_damage(file);
  // An older piece that is on its way would land on top of ours, and so would a resize.
  const auto overlaps = [&](const ByteRange& other) { return other.overlaps(range); };
  const uint64_t failures = file->failures;
  while (file->resize || std::ranges::any_of(file->in_flight, overlaps)) {
    if (file->failures != failures || !dirty_.contains(file)) co_return false;
    co_await dirty_.changed.wait();
  }
  std::vector<Piece> pieces = file->pieces(range);
  if (pieces.empty()) co_return true;
  if (pieces.size() > link::kMaxRanges || file->damaged) co_return false;

  const uint64_t sequence = file->record.sequence;
  Round alone{file, sequence, file->resize_sequence};
  const link::ReplayArgs committed{.commit = true};
  co_await send(&alone, committed, std::move(pieces), window_.overtake());
  if (alone.status != Status::ok || file->record.sequence != sequence || !dirty_.contains(file)) co_return false;
  dirty_.erase_range(*file, range);
  co_return true;
}

}  // namespace tailorfs
