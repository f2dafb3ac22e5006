#include "proxy-client/api/file_errors.h"

#include <algorithm>
#include <utility>

#include "common/base/log.h"

namespace tailorfs {
namespace {

constexpr size_t kMostFences = 8192;
// Linux writes back and commits within half a minute, so a file that is left alone this long has nothing more to send.
constexpr Duration kTimeToCommit = 2min;
constexpr Duration kBurstOfWrites = 250ms;
constexpr FileErrors::Cursor kNotYet = UINT64_MAX;

}  // namespace

const FileErrors::Sequence* FileErrors::find(const Handle& file) const {
  if (last_ == 0) return nullptr;
  const auto found = files_.find(file);
  return found == files_.end() ? nullptr : &found->second;
}

Status FileErrors::release(const Handle& file) {
  Sequence& sequence = files_.at(file);
  if (--sequence.holds > 0) return Status::ok;
  const Status untold = std::exchange(sequence.untold, Status::ok);
  forget_if_idle(file, sequence);
  return untold;
}

// A change from before a conflict may wait for the link for any time, so the conflict stays while there is room.
void FileErrors::forget_if_idle(const Handle& file, const Sequence& sequence) {
  if (sequence.holds > 0 || sequence.may_refuse() || sequence.expiry) return;
  if (sequence.conflict_at == 0 || files_.size() > kMostFences) files_.erase(file);
}

FileErrors::Cursor FileErrors::sample(const Handle& file) const {
  const Sequence* sequence = find(file);
  if (sequence != nullptr && sequence->fence == Fence::untold) return sequence->conflict_at - 1;
  const bool is_news =
      sequence != nullptr && sequence->untold != Status::ok && sequence->dropped_at > sequence->conflict_at;
  return is_news ? sequence->dropped_at - 1 : last_;
}

FileErrors::Cursor FileErrors::open_for_writing(const Handle& file) {
  if (Sequence* sequence = find(file)) {
    set_unstored(*sequence, false);
    set_fence(file, *sequence, Fence::none);
  }
  return sample(file);
}

void FileErrors::note_dropped(const Handle& file, Cursor cursor, Status why) {
  Sequence& sequence = files_.at(file);
  if (sequence.untold == Status::ok) {
    log::warning("a delayed write failed: {}", describe(why));
    sequence.untold = why;
  }
  // A write from before a conflict has failed with that, and is no concern of later opens.
  if (cursor < sequence.conflict_at) return;
  if (cursor >= sequence.dropped_at) sequence.dropped = why;
  sequence.dropped_at = ++last_;
}

Status FileErrors::since(const Handle& file, Cursor cursor, bool writes) const {
  const Sequence* sequence = cursor == last_ ? nullptr : find(file);
  if (sequence == nullptr) return Status::ok;
  if (writes && cursor < sequence->conflict_at) return Status::io;
  return cursor < sequence->dropped_at ? sequence->dropped : Status::ok;
}

Status FileErrors::tell(const Handle& file, Cursor cursor, bool writes) {
  const Status failure = since(file, cursor, writes);
  if (failure == Status::ok) return failure;
  find(file)->untold = Status::ok;
  if (writes) refuse_change(file, {cursor, true});
  return failure;
}

void FileErrors::set_fence(const Handle& file, Sequence& sequence, Fence fence) {
  const Fence before = sequence.fence;
  if (before == fence) return;
  refusing_ -= sequence.may_refuse() ? 1 : 0;
  sequence.fence = fence;
  refusing_ += sequence.may_refuse() ? 1 : 0;
  if (fence == Fence::none) sequence.fails_next_commit = false;
  if (fence == Fence::none || fence == Fence::reopened) {
    if (sequence.reopened_at == kNotYet) sequence.reopened_at = ++last_;
    expire_later(file, sequence);
  }
  if (keeper_ != nullptr && (before == Fence::none || fence == Fence::none))
    keeper_->keep_fence(file, fence != Fence::none);
}

void FileErrors::set_unstored(Sequence& sequence, bool is_unstored) {
  refusing_ -= sequence.may_refuse() ? 1 : 0;
  sequence.is_unstored = is_unstored;
  refusing_ += sequence.may_refuse() ? 1 : 0;
}

void FileErrors::expire_later(const Handle& file, Sequence& sequence) {
  sequence.expiry = runtime_.after(kTimeToCommit, [this, file] { expire(file); });
}

void FileErrors::expire(Handle file) {
  Sequence& sequence = files_.at(file);
  sequence.expiry.reset();
  set_unstored(sequence, false);
  if (sequence.fence != Fence::untold) set_fence(file, sequence, Fence::none);
  forget_if_idle(file, sequence);
}

void FileErrors::note_conflict(const Handle& file, bool is_of_last_run) {
  if (refusing_ >= kMostFences) lift_oldest_fence();
  Sequence& sequence = files_[file];
  sequence.conflict_at = ++last_;
  sequence.reopened_at = kNotYet;
  sequence.has_had_commit = false;
  sequence.fails_next_commit = sequence.fails_next_commit || is_of_last_run;
  set_fence(file, sequence, Fence::untold);
}

void FileErrors::lift_oldest_fence() {
  const auto age = [](const auto& entry) {
    return entry.second.fence == Fence::none ? kNotYet : entry.second.conflict_at;
  };
  auto& [file, sequence] = *std::ranges::min_element(files_, {}, age);
  set_fence(file, sequence, Fence::none);
}

void FileErrors::lift_fences() {
  for (auto& [file, sequence] : files_) set_fence(file, sequence, Fence::none);
}

bool FileErrors::has_fence(const Handle& file) const {
  const Sequence* sequence = find(file);
  return sequence != nullptr && sequence->fence != Fence::none;
}

FileErrors::Writer FileErrors::writer(const Caller& caller) const {
  return {caller.errors_seen.value_or(last_), caller.errors_seen.has_value()};
}

bool FileErrors::refuses(const Handle& file, Writer writer) const {
  const Sequence* sequence = find(file);
  return sequence != nullptr && writer.cursor < (writer.knows_opens ? sequence->conflict_at : sequence->reopened_at);
}

bool FileErrors::refuse_change(const Handle& file, Writer writer) {
  if (!refuses(file, writer)) return false;
  Sequence& sequence = *find(file);
  if (sequence.fence == Fence::untold) {
    set_fence(file, sequence, Fence::told);
    sequence.told_at = runtime_.now();
    // This may be a close, whose answer a shell ignores.
    if (writer.knows_opens) set_unstored(sequence, true);
  }
  expire_later(file, sequence);
  return true;
}

bool FileErrors::refuse_commit(const Handle& file, Writer writer) {
  const bool is_refused = refuse_change(file, writer);
  Sequence* sequence = find(file);
  if (sequence == nullptr || sequence->fence == Fence::none) return is_refused;
  const bool fails = std::exchange(sequence->fails_next_commit, false);
  sequence->has_had_commit = true;
  if (sequence->fence == Fence::reopened) set_fence(file, *sequence, Fence::none);
  return is_refused || fails;
}

bool FileErrors::is_unstored(const Handle& file) const {
  const Sequence* sequence = find(file);
  return sequence != nullptr && sequence->is_unstored;
}

bool FileErrors::refuse_replacing(const Handle& file, Writer writer) {
  if (!refuse_change(file, writer) && !is_unstored(file)) return false;
  set_unstored(*find(file), false);
  return true;
}

void FileErrors::note_open(Handle file) {
  Sequence* sequence = may_refuse_any() ? find(file) : nullptr;
  if (sequence == nullptr || sequence->fence != Fence::told) return;
  const Duration burst_left = sequence->told_at + kBurstOfWrites - runtime_.now();
  if (burst_left > Duration::zero()) {
    // Another refusal replaces this timer.
    sequence->expiry = runtime_.after(burst_left, [this, file] { note_open(file); });
  } else {
    set_fence(file, *sequence, sequence->has_had_commit ? Fence::none : Fence::reopened);
  }
}

void FileErrors::note_unstored(const Handle& file, bool is_unstored) {
  if (is_unstored) {
    ++last_;
    expire_later(file, files_[file]);
  }
  if (Sequence* sequence = find(file)) set_unstored(*sequence, is_unstored);
}

void FileErrors::note_unreported(std::string message, std::optional<uint32_t> writer) {
  constexpr size_t kMostWriters = 1024;
  if (writer && unreported_by_writer_.size() < kMostWriters) {
    unreported_by_writer_.try_emplace(*writer, message);
  } else {
    told_users_.emplace();
  }
  if (!first_) first_ = message;
  if (unreported_) return;
  log::error("{}", message);
  unreported_ = std::move(message);
  if (keeper_ != nullptr) keeper_->keep_unreported(unreported_);
}

std::optional<std::string> FileErrors::take_unreported() {
  if (unreported_ && keeper_ != nullptr) keeper_->keep_unreported(std::nullopt);
  return std::exchange(unreported_, std::nullopt);
}

std::optional<std::string> FileErrors::take_unreported_for(uint32_t user) {
  const bool has_other_news = told_users_ && told_users_->insert(user).second;
  if (auto own = unreported_by_writer_.extract(user)) return std::move(own.mapped());
  if (has_other_news) return "a write to the mount that may have been yours failed";
  return std::nullopt;
}

void FileErrors::recover_unreported(std::string message) {
  unreported_ = std::move(message);
  told_users_.emplace();
}

}  // namespace tailorfs
