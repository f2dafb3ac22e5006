#include "proxy-server/stores/rewrite.h"

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

constexpr size_t kSector = 512;  // No crash tears a write within one.

}  // namespace

Rewrite::Rewrite(FileSystem& origin, Stagings& stagings, const RewritePlan& plan, Stagings::Pointer staged,
                 bool is_first)
    : origin_(origin),
      stagings_(stagings),
      plan_(plan),
      caller_{plan.credential},
      staged_(std::move(staged)),
      can_undo_(is_first || !plan.size) {}

// Whatever a crash of the origin leaves in doubt starts all steps again.
Task<Status> Rewrite::apply() {
  Status status = Status::interrupted;
  while (status == Status::interrupted) {
    status = Status::ok;
    verifiers_.clear();
    for (const RewritePlan::Piece& piece : plan_.pieces) {
      for (uint64_t done = 0; done < piece.length && status == Status::ok; done += kMaxTransfer) {
        const ByteRange range =
            ByteRange::at(piece.offset + done, std::min<uint64_t>(piece.length - done, kMaxTransfer));
        const Result<Bytes> data = co_await data_of(&piece, range);
        if (!data) co_return Status::server_fault;
        status = co_await overwrite(range.begin, *data);
        fault_point("store-wrote");
      }
    }
    if (status == Status::ok) status = co_await finish(plan_.size, plan_.mtime);
  }
  co_return status;
}

Task<bool> Rewrite::undo() {
  Status status = can_undo_ ? Status::interrupted : Status::io;
  while (status == Status::interrupted) {
    verifiers_.clear();
    // Cutting off what was added comes first, because it frees space.
    status = co_await finish(plan_.old_size, std::nullopt);
    for (const auto& [begin, end] : saved_) {
      const ByteRange range{begin, end};
      if (status == Status::ok) status = co_await restore(range);
    }
    if (status == Status::ok) status = co_await finish(std::nullopt, plan_.old_mtime);
  }
  co_return status == Status::ok;
}

Task<bool> Rewrite::is_overtaken(Attributes now) {
  if (!plan_.size) {
    if (now.size <= plan_.old_size) co_return false;
    co_return !(co_await may_have_appended(now.size));
  }
  if (now.size == plan_.old_size && now.mtime == plan_.old_mtime) co_return false;
  if (now.size < std::min(plan_.old_size, *plan_.size) || now.size > std::max(plan_.old_size, *plan_.size))
    co_return true;
  if (now.size == plan_.size && (now.mtime == plan_.mtime || (plan_.pieces.empty() && now.size != plan_.old_size)))
    co_return false;
  co_return !(co_await may_have_stored(now.size));
}

// In both of these, zeros may be writes of ours that a crash of the origin has lost. So may what cannot be read.
Task<bool> Rewrite::may_have_appended(uint64_t size) {
  const std::string& ours = plan_.pieces.at(0).data;
  const ByteRange range{plan_.old_size, std::min<uint64_t>(size, plan_.old_size + ours.size())};
  const ReadReply there = co_await read(range);
  const std::string_view found = there.data.view();
  co_return std::ranges::mismatch(found, ours, [](char is, char wanted) { return is == wanted || is == 0; }).in1 ==
      found.end();
}

Task<bool> Rewrite::may_have_stored(uint64_t size) {
  if (size > plan_.old_size) {
    const ReadReply last = co_await read(ByteRange::at(size - 1, 1));
    if (link::without_final_zeros(last.data.view()).empty()) co_return true;
  }
  for (const RewritePlan::Piece& piece : plan_.pieces) {
    const uint64_t end = std::min(piece.offset + piece.length, size);
    for (uint64_t offset = piece.offset; offset < end; offset += kMaxTransfer) {
      const ByteRange range{offset, std::min(offset + kMaxTransfer, end)};
      const Result<Bytes> ours = co_await data_of(&piece, range);
      const ReadReply there = co_await read(range);
      if (!ours || there.data.size() != range.size()) co_return true;
      for (size_t at = 0; at < range.size(); at += kSector) {
        if (there.data.view().substr(at, kSector) == ours->view().substr(at, kSector)) co_return true;
      }
    }
  }
  co_return false;
}

Task<Result<Bytes>> Rewrite::data_of(const RewritePlan::Piece* piece, ByteRange range) {
  if (staged_ != nullptr) co_return co_await staged_->read(range);
  std::string data = piece->data.substr(std::min<uint64_t>(range.begin - piece->offset, piece->data.size()));
  data.resize(range.size());
  co_return Bytes(std::move(data));
}

Task<Status> Rewrite::overwrite(uint64_t offset, Bytes data) {
  const ByteRange old{offset, std::min(offset + data.size(), plan_.old_size)};
  if (can_undo_ && old.begin < old.end && !saved_.contains(offset)) {
    const ReadReply there = co_await read(old);
    if (there.data == data) co_return Status::ok;  // Which also leaves a hole a hole.
    if (old_data_ == nullptr) {
      const Result<Stagings::Pointer> made = stagings_.make();
      if (!made) co_return from_errno(made.error().code);
      old_data_ = *made;
    }
    const std::vector<link::ReplayArgs::Extent> extents{{offset, there.data}};
    if (const Result<void> kept = co_await old_data_->write(extents); !kept) co_return from_errno(kept.error().code);
    saved_.emplace(old.begin, old.end);
    can_undo_ = there.ok();  // A writer need not be allowed to read.
  }
  co_return co_await write(offset, data);
}

// Block by block, and only where it is needed: the origin may refuse again what it has just refused.
Task<Status> Rewrite::restore(ByteRange range) {
  for (uint64_t at = range.begin; at < range.end; at += link::kStoreBlock) {
    const ByteRange block{at, std::min(at + link::kStoreBlock, range.end)};
    const Result<Bytes> old = co_await old_data_->read(block);
    if (!old) co_return Status::server_fault;
    const ReadReply there = co_await read(block);
    size_t length = old->size();
    while (length > 0 && length <= there.data.size() && old->view()[length - 1] == there.data.view()[length - 1])
      --length;
    if (const Status status = co_await write(at, old->slice(0, length)); status != Status::ok) co_return status;
  }
  co_return Status::ok;
}

Task<ReadReply> Rewrite::read(ByteRange range) {
  return origin_.call(caller_, ReadArgs{plan_.file, range.begin, static_cast<uint32_t>(range.size())});
}

Task<Status> Rewrite::write(uint64_t offset, Bytes data) {
  for (size_t done = 0; done < data.size();) {
    const WriteArgs args{plan_.file, offset + done, Stability::unstable, data.slice(done)};
    const WriteReply written = co_await origin_.call(caller_, args);
    if (!written.ok()) co_return written.status;
    verifiers_.insert(written.verifier);
    done += written.count;
  }
  co_return Status::ok;
}

// The data is committed before the file is cut, since nothing brings back what that takes.
Task<Status> Rewrite::finish(std::optional<uint64_t> size, std::optional<WallTime> mtime) {
  const CommitArgs commit{plan_.file};
  const CommitReply committed = co_await origin_.call(caller_, commit);
  if (!committed.ok()) co_return committed.status;
  verifiers_.insert(committed.verifier);
  if (verifiers_.size() > 1) co_return Status::interrupted;
  if (!size && !mtime) co_return Status::ok;

  const GetattrArgs getattr{plan_.file};
  const FileReply now = co_await origin_.call(caller_, getattr);
  if (!now.ok()) co_return now.status;
  if (size && *size != now.attributes->size) {
    const SetattrArgs resize{plan_.file, {.size = size}};
    const SetattrReply resized = co_await origin_.call(caller_, resize);
    if (*size < plan_.old_size && resized.status != Status::access) can_undo_ = false;
    if (!resized.ok()) co_return resized.status;
  }
  if (!mtime) co_return Status::ok;
  // Only the owner may name a time. Where the origin refuses even that, the time of the writes stays.
  const Caller owner{{now.attributes->uid, now.attributes->gid}};
  const SetattrArgs keep_time{plan_.file, {.mtime = {NewTime::How::given, *mtime}}};
  const SetattrReply kept = co_await origin_.call(caller_.credential.uid == 0 ? caller_ : owner, keep_time);
  co_return kept.status == Status::interrupted ? kept.status : Status::ok;
}

}  // namespace tailorfs
