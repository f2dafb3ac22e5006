#include "proxy-client/writeback/conflicts.h"

#include <fmt/chrono.h>

namespace tailorfs {
namespace {

const std::string kConflicts = "conflicts";
constexpr std::string_view kNoteSuffix = ".note";
constexpr size_t kLongestName = 160;

void add_range(std::vector<ByteRange>& ranges, ByteRange range) {
  if (!ranges.empty() && ranges.back().end == range.begin) {
    ranges.back().end = range.end;
  } else if (range.size() > 0) {
    ranges.push_back(range);
  }
}

std::string note_for(const std::string& path, const std::string& reason, std::vector<ByteRange> missing) {
  std::ranges::sort(missing, {}, &ByteRange::begin);
  std::string note = fmt::format("reason: {}\nmissing:", reason);
  for (const ByteRange& range : missing) note += fmt::format(" {}-{}", range.begin, range.end - 1);
  // The path comes last, because it may hold anything.
  return note + (missing.empty() ? " none" : "") + "\npath: " + path + "\n";
}

}  // namespace

Task<Result<void>> Conflicts::copy_base(const DirtyFile* file, File* copy, std::vector<ByteRange>* missing) {
  const uint64_t end = std::min({file->recovered ? UINT64_MAX : file->known.size, file->record.attributes.size,
                                 file->resize ? file->resize->cut : UINT64_MAX});
  for (uint64_t at = 0; at < end; at += kBlockSize) {
    const ByteRange range{at, std::min(at + kBlockSize, end)};
    bool cached = range.end <= file->known.size;
    std::string block(cached ? std::min(kBlockSize, file->known.size - at) : 0, 0);
    if (cached) cached = co_await blocks_.read(file->record.file, file->known.version, at / kBlockSize, block);
    if (cached) {
      const auto write = [&] { return copy->write(at, std::string_view(block).substr(0, range.size())); };
      if (const Result<void> written = co_await runtime_.offload(write); !written) co_return written;
      continue;
    }
    uint64_t covered = range.begin;
    for (const Piece& piece : file->pieces(range)) {
      add_range(*missing, {covered, piece.offset});
      covered = piece.range().end;
    }
    add_range(*missing, {covered, range.end});
  }
  co_return {};
}

Task<Result<std::string>> Conflicts::keep(std::shared_ptr<const DirtyFile> file, std::string path, std::string reason) {
  const std::string base_name = path.empty() ? "unnamed" : path.substr(path.rfind('/') + 1, kLongestName);
  const std::tm time =
      fmt::gmtime(std::chrono::duration_cast<std::chrono::seconds>(runtime_.wall_time().time_since_epoch()).count());
  // No copy's own name ends like a note's.
  const std::string name = fmt::format("{}/{:%Y%m%dT%H%M%SZ}-{:08x}-{}{}", kConflicts, time, runtime_.random() >> 32,
                                       base_name, base_name.ends_with(kNoteSuffix) ? "_" : "");
  const std::string note_name = name + std::string(kNoteSuffix);
  const auto copy = disk_.open_file(name, Disk::Open::or_create);
  if (!copy) co_return copy.error();

  std::vector<ByteRange> missing;
  Result<void> outcome = co_await copy_base(file.get(), copy->get(), &missing);
  const std::vector<Piece> pieces = file->pieces(ByteRange::everything());
  const uint64_t size = file->record.attributes.size;
  const auto write_rest = [&]() -> Result<void> {
    for (const Piece& piece : pieces) {
      const Result<Bytes> data = piece.place.read();
      if (!data) add_range(missing, piece.range());
      const std::string_view part = data ? data->view().substr(piece.skip, piece.length) : "";
      if (auto written = (*copy)->write(piece.offset, part); !written) return written;
    }
    if (auto resized = (*copy)->truncate(size); !resized) return resized;
    if (auto synced = (*copy)->sync(); !synced) return synced;
    const auto note = disk_.open_file(note_name, Disk::Open::or_create);
    if (!note) return note.error();
    if (auto written = (*note)->write(0, note_for(path, reason, missing)); !written) return written;
    if (auto synced = (*note)->sync(); !synced) return synced;
    return disk_.sync_folder(kConflicts);
  };
  if (outcome) outcome = co_await runtime_.offload(write_rest);
  if (outcome) co_return disk_.path_of(name);
  std::ignore = disk_.remove(note_name);
  std::ignore = disk_.remove(name);
  co_return outcome.error();
}

uint64_t Conflicts::count() const {
  const Result<std::vector<std::string>> names = disk_.list(kConflicts);
  return names ? std::ranges::count_if(*names, [](const std::string& name) { return name.ends_with(kNoteSuffix); }) : 0;
}

}  // namespace tailorfs
