#include "proxy-client/pending/journal/journal_format.h"

#include <fmt/format.h>

#include <charconv>

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs::journal_format {
namespace {

constexpr std::string_view kMark = "TFJ1";
constexpr size_t kLargestRecord = 1 * MiB;  // A change of names that cancels all others has an eighth of that.

uint64_t head_checksum(std::string_view packed, std::string_view segment, uint64_t position) {
  return hash64(packed, hash64(segment, position));
}

bool is_possible(const JournalRecord& record) {
  using Kind = JournalRecord::Kind;
  return record.kind >= Kind::write && record.kind <= Kind::append &&
         record.credential.group_count <= Credential::kMaxGroups &&
         (record.kind == Kind::note || record.length <= kLargestRecord) &&
         ((record.kind != Kind::write && record.kind != Kind::append) ||
          (record.length <= JournalRecord::kMaxWrite && record.offset <= INT64_MAX));
}

// Nothing if the head is torn or damaged. An intact one that makes no sense is neither, and may stand for changes that
// were acknowledged.
Result<std::optional<Frame>> frame_at(std::string_view bytes, std::string_view segment, uint64_t position) {
  Unpacker in(bytes.substr(position + kMark.size()));
  const auto size = in.next<uint32_t>();
  const auto checksum = in.next<uint64_t>();
  if (!in.ok() || size > std::min(in.rest().size(), JournalRecord::kMaxWrite)) return std::optional<Frame>();
  const std::string_view packed = in.rest().substr(0, size);
  if (head_checksum(packed, segment, position) != checksum) return std::optional<Frame>();
  auto record = unpack<JournalRecord>(packed);
  if (!record || !is_possible(*record)) {
    return Error{EPROTO, fmt::format("{} holds a record, at byte {}, that this tailorfs cannot read; use the release "
                                     "that wrote it",
                                     segment, position)};
  }
  const std::string_view data = in.rest().substr(size, record->length);
  const bool intact = data.size() == record->length && hash64(data) == record->checksum;
  return std::optional(Frame{std::move(*record), bytes.size() - in.rest().size() + size, intact});
}

}  // namespace

std::string segment_name(uint64_t first_sequence) { return fmt::format("{}/{:016x}", kFolder, first_sequence); }

Result<std::vector<uint64_t>> list_segments(Disk& disk) {
  const Result<std::vector<std::string>> names = disk.list(std::string(kFolder));
  if (!names) return names.error();
  std::vector<uint64_t> firsts;
  for (const std::string_view name : *names) {
    uint64_t first = 0;
    const auto [end, failure] = std::from_chars(name.begin(), name.end(), first, 16);
    if (failure == std::errc() && end == name.end() && name.size() == 16) firsts.push_back(first);
  }
  std::ranges::sort(firsts);
  return firsts;
}

std::string frame_head(const JournalRecord& record, std::string_view segment, uint64_t position) {
  const std::string packed = pack(record);
  return fmt::format("{}{}{}", kMark,
                     pack(static_cast<uint32_t>(packed.size()), head_checksum(packed, segment, position)), packed);
}

Result<std::vector<Frame>> read_frames(const RecordData::Source& segment) {
  const Result<uint64_t> size = segment.file->size();
  if (!size) return size.error();
  std::string bytes(*size, 0);
  if (const Result<size_t> read = segment.file->read(0, bytes); !read) return read.error();

  std::vector<Frame> frames;
  for (size_t position = bytes.find(kMark); position != std::string::npos; position = bytes.find(kMark, position)) {
    Result<std::optional<Frame>> found = frame_at(bytes, segment.name, position);
    if (!found) return found.error();
    std::optional<Frame>& frame = *found;
    // The next frame may have been written over the rest of a torn one.
    position = frame ? frame->data_position + (frame->data_intact ? frame->record.length : 0) : position + 1;
    if (frame) frames.push_back(std::move(*frame));
  }
  return frames;
}

}  // namespace tailorfs::journal_format
