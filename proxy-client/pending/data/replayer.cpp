#include "proxy-client/pending/data/replayer.h"

#include "common/base/fault_point.h"
#include "common/base/log.h"
#include "rpc/fs/random_request.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {
namespace {

constexpr uint64_t kBatchBytes = 128 * KiB;
constexpr uint64_t kRoundBytes = 64 * MiB;
constexpr uint64_t kBytesCheckedAtOnce = 4 * MiB;
constexpr uint64_t kCallOverhead = 512;

}  // namespace

bool Replayer::goes_on(const Round& round) const {
  return round.status == Status::ok && file_->resize_sequence() == round.resize_sequence;
}

bool Replayer::has_more(Round& round) const {
  const ExtentMap& extents = file_->extents();
  while (!round.left.empty() && extents.pieces(round.left.front(), UINT64_MAX, 1).empty()) round.left.pop_front();
  return !round.left.empty();
}

std::vector<Piece> Replayer::next_batch(Round& round) const {
  std::vector<Piece> batch;
  for (uint64_t bytes = 0; bytes < kBatchBytes && batch.size() < link::kMaxRanges && has_more(round);) {
    const Piece& piece = batch.emplace_back(file_->extents().pieces(round.left.front(), UINT64_MAX, 1).front());
    if (piece.sequence > round.to_sequence) round.stand_ins.push_back(piece);
    round.left.front().begin = piece.range().end;
    bytes += piece.length;
  }
  return batch;
}

Task<void> Replayer::look_for_damage() {
  const Semaphore::Permit turn = co_await checking_.acquire();
  const uint64_t sequence = file_->last_sequence();
  for (uint64_t cursor = 0; !file_->is_damaged() && checked_to_ < sequence;) {
    std::vector<Piece> pieces = file_->extents().pieces({cursor, UINT64_MAX}, sequence, kBytesCheckedAtOnce);
    if (pieces.empty()) break;
    cursor = pieces.back().range().end;
    std::erase_if(pieces, [&](const Piece& piece) { return piece.sequence <= checked_to_; });
    if (pieces.empty()) continue;
    const auto is_sound = [](const Piece& piece) { return static_cast<bool>(piece.place.read()); };
    const auto check = [&] { return std::ranges::all_of(pieces, is_sound); };
    if (const bool are_sound = co_await parts_.runtime.offload(check); !are_sound) file_->note_damage();
  }
  checked_to_ = sequence;
}

Task<Window::Slot> Replayer::wait_for_room(uint64_t bytes) {
  Semaphore::Permit turn;
  if (!file_->delivery().is_awaited()) turn = co_await parts_.unhurried.acquire();
  co_return co_await parts_.window.acquire(bytes);
}

Task<Status> Replayer::round() {
  const ExtentMap& extents = file_->extents();
  if (file_->has_append() && extents.oldest_record() >= file_->append_sequence()) co_return co_await send_append();
  Window::Slot slot = parts_.window.overtake();
  if (!file_->delivery().is_awaited() && range_waiters_ == 0)
    slot = co_await wait_for_room(std::min(extents.bytes(), kBatchBytes) + kCallOverhead);
  // A single batch is read whole before it goes.
  if (extents.bytes() > kBatchBytes || extents.size() > link::kMaxRanges) co_await look_for_damage();
  if (file_->is_clean()) co_return Status::ok;
  if (file_->is_damaged()) co_return Status::io;

  const Instant start = parts_.runtime.now();
  const uint64_t placed_to = file_->has_append() ? file_->append_sequence() - 1 : file_->last_sequence();
  const uint64_t due_to = std::min(extents.due_after(kRoundBytes).value_or(placed_to), placed_to);
  Round round{std::max(due_to, file_->resize_sequence()), file_->resize_sequence()};
  for (const Piece& piece : extents.pieces(ByteRange::everything(), round.to_sequence))
    round.left.push_back(piece.range());
  const bool takes_all = round.to_sequence == file_->last_sequence();
  link::ReplayArgs last{.commit = true};
  if (takes_all) last.finish = file_->shown();

  std::vector<Piece> batch = next_batch(round);
  if (has_more(round)) {
    Scope sends;
    const link::ReplayArgs first{.resize = file_->resize()};
    sends.spawn(send(&round, first, std::exchange(batch, {}), std::move(slot)));
    if (first.resize) co_await sends.join();  // Nothing may overtake it.
    while (goes_on(round) && has_more(round)) {
      slot = co_await wait_for_room(kBatchBytes);
      if (goes_on(round)) sends.spawn(send(&round, link::ReplayArgs(), next_batch(round), std::move(slot)));
    }
    co_await sends.join();
    // A batch may have followed the refused one, and the run must not stay open at the server until the next try.
    const link::ReplayArgs only_commit{.commit = true};
    if (round.status != Status::ok && !round.verifiers.empty())
      co_await send(&round, only_commit, std::vector<Piece>(), parts_.window.overtake());
    slot = parts_.window.overtake();
  } else {
    last.resize = file_->resize();
  }
  if (!goes_on(round)) co_return round.status;
  co_await send(&round, last, std::move(batch), std::move(slot));
  // A resize that came meanwhile repeats the cut of this one, so the data must stay to go again.
  if (!goes_on(round)) co_return round.status;

  if (std::ranges::count(round.verifiers, round.verifiers.back()) == std::ssize(round.verifiers)) {
    if (takes_all) file_->delivery().set_since(start);
    co_await retire(&round);
  }
  co_return Status::ok;
}

Task<Status> Replayer::send_append() {
  JournalRecord append = file_->latest();
  const std::vector<Piece> pieces = file_->extents().pieces(ByteRange::everything());
  const auto read = [&] { return read_pieces(pieces); };
  const auto extents = co_await parts_.runtime.offload(read);
  if (!file_->has_append()) co_return Status::ok;
  if (!extents || extents->size() != 1) {
    file_->note_damage();
    co_return Status::io;
  }
  co_await parts_.journal.keep_order(append.sequence);
  const Caller caller{append.credential, append.request};
  const WriteArgs args{append.file, link::kEndOfFile, Stability::file_sync, extents->front().data};
  const WriteReply reply = co_await parts_.remote.ask(caller, args);
  file_->note_answer(reply.wcc, parts_.runtime);
  if (reply.ok()) {
    if (reply.wcc.after) file_->note_appended(*reply.wcc.after);
    fault_point("before-retire");
    co_await parts_.dirty.retire(file_, append.sequence);
    co_return Status::ok;
  }
  // The server would answer this request with the same refusal for ever, so the next try needs a new one. But after a
  // fault of the server, the append may have been made.
  const bool is_retried = verdict_on(WorkKind::data, reply.status).outcome == Verdict::Outcome::retry;
  if (is_retried && reply.status != Status::server_fault && file_->has_append() && !file_->is_being_removed()) {
    append.request = random_request(parts_.runtime);
    Result<void> noted = parts_.dirty.add(append, "");
    if (noted) noted = co_await parts_.journal.sync();
    if (!noted) file_->delivery().reject(reply.status, "the origin refused the append: " + describe(reply.status));
  }
  co_return reply.status;
}

Task<void> Replayer::retire(const Round* round) {
  // Sent again, they could land on top of what another client has written since.
  for (const Piece& sent : round->stand_ins) {
    for (const Piece& piece : file_->extents().pieces(sent.range())) {
      if (piece.sequence == sent.sequence) parts_.dirty.erase_range(*file_, piece.range());
    }
  }
  fault_point("before-retire");
  co_await parts_.dirty.retire(file_, round->to_sequence);
}

Task<void> Replayer::send(Round* round, link::ReplayArgs args, std::vector<Piece> pieces, Window::Slot slot) {
  DirtyFile& file = *file_;
  const ByteRange span = pieces.empty() ? ByteRange() : ByteRange{pieces.front().offset, pieces.back().range().end};
  in_flight_.push_back(span);
  const auto land = [&](Replayer* /*self*/) {
    in_flight_.erase(std::ranges::find(in_flight_, span));
    parts_.dirty.changed.notify_all();
  };
  const std::unique_ptr<Replayer, decltype(land)> flying(this, land);
  co_await parts_.journal.keep_order(file.last_sequence());
  const auto read = [&] { return read_pieces(pieces); };
  Result<std::vector<link::ReplayArgs::Extent>> extents = args.extents;
  if (!pieces.empty()) extents = co_await parts_.runtime.offload(read);

  auto reply = failure<link::ReplayReply>(Status::io);
  if (extents) {
    args.file = file.handle();
    args.extents = std::move(*extents);
    if (file.is_exclusive()) args.base = file.base();
    const bool is_awaited = file.delivery().is_awaited() || (range_waiters_ > 0 && (args.commit || args.resize));
    const Caller caller{.credential = file.writer(),
                        .priority = is_awaited ? Priority::foreground : Priority::background};
    fault_point("before-replay");
    reply = co_await parts_.remote.ask(caller, args);
    fault_point("after-replay");
    file.note_answer(reply.wcc, parts_.runtime);
  } else {
    log::error("{}", extents.error().message);
    file.note_damage();
  }

  uint64_t bytes = 0;
  for (const Piece& piece : pieces) bytes += piece.length;
  if (bytes > 0) parts_.window.complete(std::move(slot), bytes + kCallOverhead);
  if (round->status == Status::ok) round->status = reply.status;
  if (reply.ok() && (bytes > 0 || args.commit)) round->verifiers.push_back(reply.verifier);
  if (reply.ok() && args.resize && file.resize_sequence() == round->resize_sequence) file.note_resize_sent();
}

Task<bool> Replayer::send_range(ByteRange range) {
  Delivery& delivery = file_->delivery();
  // The rest of the file would queue in front of the wanted range, and of the answer to the recall.
  if (!file_->resize()) delivery.set_held(true);
  ++range_waiters_;
  const auto stop_waiting = [&](Replayer* /*self*/) {
    if (--range_waiters_ == 0) delivery.set_held(false);
  };
  const std::unique_ptr<Replayer, decltype(stop_waiting)> waiting(this, stop_waiting);
  delivery.hurry();

  co_await look_for_damage();
  // An older piece that is on its way would land on top of ours, and so would a resize.
  const auto overlaps = [&](const ByteRange& other) { return other.overlaps(range); };
  const uint64_t failures = delivery.failures();
  while (file_->resize() || std::ranges::any_of(in_flight_, overlaps)) {
    if (delivery.failures() != failures || !delivery.is_unsent()) co_return false;
    if (file_->resize()) delivery.set_held(false);
    co_await parts_.dirty.changed.wait();
  }
  std::vector<Piece> pieces = file_->extents().pieces(range);
  if (pieces.empty()) co_return true;
  if (pieces.size() > link::kMaxRanges || file_->is_damaged() || delivery.has_lost()) co_return false;

  const uint64_t sequence = file_->last_sequence();
  Round alone{sequence, file_->resize_sequence()};
  const link::ReplayArgs committed{.commit = true};
  co_await send(&alone, committed, std::move(pieces), parts_.window.overtake());
  // A conflict must have the range too.
  if (alone.status != Status::ok || file_->last_sequence() != sequence || !delivery.is_unsent() || delivery.has_lost())
    co_return false;
  parts_.dirty.erase_range(*file_, range);
  co_return true;
}

}  // namespace tailorfs
