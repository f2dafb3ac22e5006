#include "proxy-server/stores/rewrite.h"

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

constexpr size_t kSector = 512;  // No crash tears a write within one.
constexpr uint64_t kMostZerosWritten = 16 * MiB;

// Gives nothing unless emptying the file loses nothing that the plan keeps, and saves more than it costs.
std::optional<std::vector<RewritePlan::Piece>> without_holes(const RewritePlan& plan) {
  if (!plan.size) return std::nullopt;
  std::vector<RewritePlan::Piece> pieces;
  for (const Staging::Checksum& block : plan.checksums) {
    if (block.offset >= *plan.size) break;
    if (pieces.empty() || pieces.back().offset + pieces.back().length != block.offset) pieces.push_back({block.offset});
    pieces.back().length += std::min(link::kStoreBlock, *plan.size - block.offset);
  }
  uint64_t replaced = 0;  // From the start of the file, without a gap.
  for (const RewritePlan::Piece& piece : plan.pieces) {
    if (piece.offset == replaced) replaced += piece.length;
    if (!piece.data.empty()) pieces.push_back({piece.offset, std::min(link::kStoreBlock, piece.length), piece.data});
  }
  uint64_t data = 0;
  for (const RewritePlan::Piece& piece : pieces) data += piece.length;
  if (replaced < std::min(plan.old_size, *plan.size) || replaced <= 2 * data + kMostZerosWritten) return std::nullopt;
  return pieces;
}

}  // namespace

Rewrite::Rewrite(FileSystem& origin, Stagings& stagings, const RewritePlan& plan, Stagings::Pointer staged,
                 bool is_first)
    : origin_(origin),
      stagings_(stagings),
      plan_(plan),
      caller_{plan.credential},
      staged_(std::move(staged)),
      without_holes_(without_holes(plan)),
      can_undo_(is_first || !plan.size) {}

Task<Status> Rewrite::apply() {
  OriginWriter writer(origin_, caller_, plan_.file);
  while (writer.needs_try()) {
    co_await write_pieces(&writer);
    if (without_holes_) {
      co_await finish(&writer, std::max(plan_.old_size, plan_.size.value()), std::nullopt);
      co_await resize(&writer, 0);
      co_await write_pieces(&writer);
    }
    co_await finish(&writer, plan_.size, plan_.mtime);
  }
  co_return writer.status();
}

Task<bool> Rewrite::undo() {
  if (!can_undo_) co_return false;
  OriginWriter writer(origin_, caller_, plan_.file);
  while (writer.needs_try()) {
    // Cutting off what was added comes first, because it frees space.
    co_await finish(&writer, plan_.old_size, std::nullopt);
    for (const auto& [begin, end] : saved_) {
      const ByteRange range{begin, end};
      co_await restore(&writer, range);
    }
    co_await finish(&writer, std::nullopt, plan_.old_mtime);
  }
  co_return writer.ok();
}

Task<bool> Rewrite::is_overtaken(Attributes now) {
  if (!plan_.size) {
    if (now.size <= plan_.old_size) co_return false;
    co_return !(co_await may_have_appended(now.size));
  }
  if (now.size == plan_.old_size && now.mtime == plan_.old_mtime) co_return false;
  if (!may_have_given(now.size)) co_return true;
  if (now.size == plan_.size && (now.mtime == plan_.mtime || (plan_.pieces.empty() && now.size != plan_.old_size)))
    co_return false;
  co_return !(co_await may_have_stored(now.size));
}

bool Rewrite::may_have_given(uint64_t size) const {
  const uint64_t new_size = plan_.size.value();
  if (size >= std::min(plan_.old_size, new_size) && size <= std::max(plan_.old_size, new_size)) return true;
  // A file that has been emptied ends with the last write since.
  const auto holds_end = [&](const RewritePlan::Piece& piece) {
    return size > piece.offset && size <= piece.offset + piece.length;
  };
  return without_holes_ && (size == 0 || std::ranges::any_of(*without_holes_, holds_end));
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
  if (without_holes_ && size == 0) co_return true;
  if (size > plan_.old_size || (without_holes_ && size < plan_.old_size)) {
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

Task<void> Rewrite::write_pieces(OriginWriter* writer) {
  for (const RewritePlan::Piece& piece : without_holes_ ? *without_holes_ : plan_.pieces) {
    for (uint64_t done = 0; done < piece.length && writer->ok(); done += kMaxTransfer) {
      const ByteRange range = ByteRange::at(piece.offset + done, std::min<uint64_t>(piece.length - done, kMaxTransfer));
      const Result<Bytes> data = co_await data_of(&piece, range);
      if (!data) co_return writer->fail(Status::server_fault);
      co_await save_and_write(writer, range.begin, *data);
      fault_point("store-wrote");
    }
  }
}

Task<void> Rewrite::save_and_write(OriginWriter* writer, uint64_t offset, Bytes data) {
  const ByteRange old{offset, std::min(offset + data.size(), plan_.old_size)};
  if (can_undo_ && old.begin < old.end && !saved_.contains(offset)) {
    const ReadReply there = co_await read(old);
    if (there.data == data) co_return;  // Which also leaves a hole a hole.
    if (old_data_ == nullptr) {
      const Result<Stagings::Pointer> made = stagings_.make();
      if (!made) co_return writer->fail(from_errno(made.error().code));
      old_data_ = *made;
    }
    const std::vector<link::ReplayArgs::Extent> extents{{offset, there.data}};
    if (const Result<void> kept = co_await old_data_->write(extents); !kept)
      co_return writer->fail(from_errno(kept.error().code));
    saved_.emplace(old.begin, old.end);
    can_undo_ = there.ok();  // A writer need not be allowed to read.
  }
  co_await writer->write(offset, data);
}

// Block by block, and only where it is needed: the origin may refuse again what it has just refused.
Task<void> Rewrite::restore(OriginWriter* writer, ByteRange range) {
  for (uint64_t at = range.begin; at < range.end && writer->ok(); at += link::kStoreBlock) {
    const ByteRange block{at, std::min(at + link::kStoreBlock, range.end)};
    const Result<Bytes> old = co_await old_data_->read(block);
    if (!old) co_return writer->fail(Status::server_fault);
    const ReadReply there = co_await read(block);
    size_t length = old->size();
    while (length > 0 && length <= there.data.size() && old->view()[length - 1] == there.data.view()[length - 1])
      --length;
    co_await writer->write(at, old->slice(0, length));
  }
}

Task<ReadReply> Rewrite::read(ByteRange range) {
  return origin_.call(caller_, ReadArgs{plan_.file, range.begin, static_cast<uint32_t>(range.size())});
}

Task<void> Rewrite::resize(OriginWriter* writer, uint64_t size) {
  if (!writer->ok()) co_return;
  co_await writer->resize(size);
  if (size < plan_.old_size && writer->status() != Status::access) can_undo_ = false;
}

// The data is committed before the file is cut, since nothing brings back what that takes.
Task<void> Rewrite::finish(OriginWriter* writer, std::optional<uint64_t> size, std::optional<WallTime> mtime) {
  co_await writer->commit();
  if (!writer->ok() || (!size && !mtime)) co_return;
  const GetattrArgs getattr{plan_.file};
  const FileReply now = co_await origin_.call(caller_, getattr);
  if (!now.ok()) co_return writer->fail(now.status);
  if (size && *size != now.attributes->size) co_await resize(writer, *size);
  if (mtime) co_await writer->set_mtime(*now.attributes, *mtime);
}

}  // namespace tailorfs
