#include "proxy-client/front/posix/write_queue.h"

#include <algorithm>
#include <ranges>

#include "rpc/link/whole_file.h"

namespace tailorfs {
namespace {

constexpr size_t kMaxInFlight = 256;

}  // namespace

WriteQueue::WriteQueue(Runtime& runtime, FileSystem& files, WriteBudget& budget, Handle file,
                       std::function<void(Status, const Wcc&)> on_reply)
    : runtime_(runtime), files_(files), budget_(budget), file_(file), on_reply_(std::move(on_reply)) {}

void WriteQueue::add(const Caller& writer, uint64_t offset, std::string_view data) {
  if (data.empty()) return;
  pending_size_ = std::max(pending_size(), offset + data.size());
  while (!data.empty()) {
    if (!can_join(writer, offset)) add_chunk({.writer = writer, .offset = offset});
    std::string& filling = chunks_.back().filling;
    const size_t start = offset - chunks_.back().offset;
    const std::string_view part = data.substr(0, kChunkSize - start);
    const size_t old_size = filling.size();
    filling.replace(start, part.size(), part);
    budget_.bytes += filling.size() - old_size;
    if (filling.size() == kChunkSize) due_ = end();
    offset += part.size();
    data.remove_prefix(part.size());
  }
  advance();
}

void WriteQueue::append(const Caller& writer, std::string_view data) {
  if (data.empty()) return;
  pending_size_ = std::max<uint64_t>(pending_size(), data.size());
  for (; !data.empty(); data.remove_prefix(std::min<size_t>(data.size(), kMaxTransfer))) {
    const std::string_view part = data.substr(0, kMaxTransfer);
    const Chunk* last = chunks_.empty() ? nullptr : &chunks_.back();
    if (last == nullptr || !last->appends || !last->data.empty() || last->writer.credential != writer.credential ||
        last->size() + part.size() > kMaxTransfer) {
      add_chunk({.writer = writer, .appends = true});
    }
    chunks_.back().filling += part;
    budget_.bytes += part.size();
  }
  advance();
}

void WriteQueue::add_chunk(Chunk fresh) {
  due_ = end();
  chunks_.push_back(std::move(fresh));
  ++budget_.chunks;
  linger_timer_ = runtime_.after(kLinger, [this] {
    due_ = end();
    advance();
  });
}

Task<void> WriteQueue::written() {
  const Number until = due_ = awaited_ = end();
  advance();
  while (first_unwritten() < until) co_await progress_.wait();
}

Task<void> WriteQueue::committed() {
  const Number until = due_ = awaited_ = awaited_stable_ = end();
  advance();
  while (first_ < until) co_await progress_.wait();
}

WriteQueue::Shown WriteQueue::shown(const ReadArgs& read) const {
  Shown result;
  for (const Chunk& each : chunks_ | std::views::take(first_unwritten() - first_)) {
    if (each.appends) continue;
    result.least_size = std::max(result.least_size, each.end());
    const uint64_t begin = std::max(each.offset, read.offset);
    const uint64_t end = std::min(each.end(), read.offset + read.count);
    if (begin < end) result.pieces.emplace_back(begin, each.data.slice(begin - each.offset, end - begin));
  }
  return result;
}

bool WriteQueue::Shown::is_in(uint64_t offset, const ReadReply& reply) const {
  const std::string_view got = reply.data.view();
  if (reply.eof && offset + got.size() < least_size) return false;
  if (pieces.empty()) return true;
  std::string expected(got);
  for (const auto& [at, data] : pieces) {
    if (at - offset < got.size()) data.view().copy(&expected[at - offset], got.size() - (at - offset));
  }
  return expected == got;
}

WriteQueue::Number WriteQueue::first_unwritten() const {
  if (lost_) return first_;
  return in_flight_.empty() ? next_ : in_flight_.front();
}

bool WriteQueue::can_join(const Caller& writer, uint64_t offset) const {
  if (chunks_.empty()) return false;
  const Chunk& last = chunks_.back();
  return !last.appends && last.data.empty() && last.writer.credential == writer.credential && offset >= last.offset &&
         offset <= last.end() && offset - last.offset < kChunkSize;
}

bool WriteQueue::may_send(Number number) {
  if (lost_ || number >= due_ || in_flight_.size() >= kMaxInFlight) return false;
  const Chunk& candidate = chunk(number);
  if (candidate.appends) return number == first_;
  return std::ranges::none_of(in_flight_, [&](Number other) {
    return chunk(other).appends || (chunk(other).offset < candidate.end() && candidate.offset < chunk(other).end());
  });
}

Stability WriteQueue::stability_for(Number number) {
  // An origin that keeps restarting must not keep us resending.
  if (number < resent_ || chunk(number).appends) return Stability::file_sync;
  // A lone write saves its COMMIT, if that is wanted already or if this looks like the whole of a small file.
  const bool whole_file = number == 0 && chunk(number).size() < kChunkSize;
  return chunks_.size() == 1 && (number < awaited_stable_ || whole_file) ? Stability::file_sync : Stability::unstable;
}

void WriteQueue::advance() {
  // A call that is answered without a wait comes back here.
  advance_again_ = true;
  if (std::exchange(advancing_, true)) return;
  while (std::exchange(advance_again_, false)) {
    if (lost_ && in_flight_.empty()) {
      // Later chunks go again too, even stable ones, because the lost ones may overwrite them.
      lost_ = false;
      resent_ = std::exchange(next_, first_);
    }
    drop_stable();
    while (may_send(next_)) {
      const Number number = next_++;
      in_flight_.push_back(number);
      calls_.spawn(send(number, stability_for(number)));
    }
    drop_stable();
    consider_commit();
  }
  advancing_ = false;
  progress_.notify_all();
}

void WriteQueue::drop_stable() {
  while (first_ < first_unwritten() && !chunks_.front().unstable) {
    budget_.bytes -= chunks_.front().size();
    --budget_.chunks;
    budget_.freed.notify_all();
    chunks_.pop_front();
    ++first_;
  }
}

void WriteQueue::consider_commit() {
  const Number until = first_unwritten();
  if (committing_ || until == first_) return;
  const bool awaited = first_ < awaited_stable_ && until >= awaited_stable_;
  const bool in_the_way =
      in_flight_.empty() && (budget_.used() > WriteBudget::kLimit / 2 || (next_ < end() && chunk(next_).appends));
  if (awaited || in_the_way || commit_overdue_ || unstable_bytes_ >= kCommitBytes) {
    calls_.spawn(commit(until));
  } else if (!commit_timer_) {
    commit_timer_ = runtime_.after(kCommitDelay, [this] {
      commit_overdue_ = true;
      advance();
    });
  }
}

Task<void> WriteQueue::send(Number number, Stability stability) {
  Chunk& sent = chunk(number);
  if (sent.data.empty()) sent.data = Bytes(std::exchange(sent.filling, {}));
  sent.unstable.reset();
  const bool urgent = sent.size() < kChunkSize && (number < awaited_ || number == 0);
  const Caller caller{.credential = sent.writer.credential,
                      .priority = urgent ? Priority::foreground : Priority::background,
                      .errors_seen = sent.writer.errors_seen,
                      .may_stay_unsynced = sent.writer.may_stay_unsynced};

  for (size_t done = 0; done < sent.size();) {
    const WriteArgs args{file_, sent.appends ? link::kEndOfFile : sent.offset + done, stability, sent.data.slice(done)};
    WriteReply reply = co_await files_.call(caller, args);
    if (sent.appends) reply.wcc.before.reset();  // The writer could not know where it would go.
    if (reply.ok() && reply.count == 0) reply.status = Status::io;
    on_reply_(reply.status, reply.wcc);
    if (!reply.ok()) break;
    // Of several verifiers, the first is the one that a restart in between has made void.
    if (reply.stability != Stability::file_sync && !sent.unstable) sent.unstable = reply.verifier;
    done += reply.count;
  }
  if (sent.unstable) unstable_bytes_ += sent.size();
  std::erase(in_flight_, number);
  advance();
}

Task<void> WriteQueue::commit(Number until) {
  committing_ = true;
  commit_overdue_ = false;
  commit_timer_.reset();
  unstable_bytes_ = 0;

  const Caller caller = chunks_.front().writer;
  const CommitArgs args{.file = file_};
  const CommitReply reply = co_await files_.call(caller, args);
  on_reply_(reply.status, reply.wcc);

  Number number = first_;
  for (; number < until; ++number) {
    std::optional<Verifier>& unstable = chunk(number).unstable;
    if (reply.ok() && unstable && *unstable != reply.verifier) break;
    unstable.reset();
  }
  drop_stable();
  if (number < until) {
    lost_ = true;
    for (const Chunk& kept : chunks_) pending_size_ = std::max(pending_size_, kept.end());
  }
  committing_ = false;
  advance();
}

}  // namespace tailorfs
