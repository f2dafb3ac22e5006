#include "proxy-client/writeback/conflicts.h"

namespace tailorfs {
namespace {

// Of `range`, whatever the file's own pieces do not cover.
void note_missing(const DirtyFile& file, ByteRange range, ConflictFile& copy) {
  for (const Piece& piece : file.pieces(range)) {
    copy.add_missing({range.begin, piece.offset});
    range.begin = piece.range().end;
  }
  copy.add_missing(range);
}

}  // namespace

// What is cached of a file that has lost is the only copy of that version, and any dirty file may be about to lose.
Conflicts::Conflicts(Runtime& runtime, Disk& disk, BlockCache& blocks, const DirtyFiles& dirty)
    : runtime_(runtime), disk_(disk), blocks_(blocks), make_room_([&blocks, &dirty] {
        const auto is_dirty = [&](const Handle& file) { return dirty.find(file) != nullptr; };
        const auto has_lost = [&](const Handle& file) {
          return is_dirty(file) && dirty.find(file)->is_being_set_aside;
        };
        return blocks.evict_some(is_dirty) || blocks.evict_some(has_lost);
      }) {}

Task<Result<void>> Conflicts::copy_base(const DirtyFile* file, ConflictFile* copy) {
  const uint64_t end = std::min({file->recovered ? UINT64_MAX : file->known.size, file->record.attributes.size,
                                 file->resize ? file->resize->cut : UINT64_MAX});
  const Handle handle = file->record.file;
  const uint64_t cached_end = std::min(end, file->known.size);
  uint64_t done = 0;  // What lies before it has been copied, or noted as missing.
  for (std::optional<uint64_t> next = blocks_.next_block(handle, 0); next && *next * kBlockSize < cached_end;
       next = blocks_.next_block(handle, *next + 1)) {
    const ByteRange range{*next * kBlockSize, std::min((*next + 1) * kBlockSize, end)};
    if (range.end > file->known.size) break;
    std::string block(std::min(kBlockSize, file->known.size - range.begin), 0);
    if (const bool cached = co_await blocks_.read(handle, file->known.version, *next, block); !cached) {
      co_await runtime_.sleep(0s);
      continue;
    }
    const auto write = [&] { return copy->write(range.begin, std::string_view(block).substr(0, range.size())); };
    if (const Result<void> written = co_await runtime_.offload(write); !written) co_return written;
    note_missing(*file, {done, range.begin}, *copy);
    done = range.end;
  }
  note_missing(*file, {done, end}, *copy);
  co_return {};
}

Task<Result<std::string>> Conflicts::keep(std::shared_ptr<const DirtyFile> file, std::string path, std::string reason) {
  const auto write = [&] { return write_copy(file.get(), path, reason); };
  co_return co_await making_room(make_room_, write);
}

Task<Result<std::string>> Conflicts::write_copy(const DirtyFile* file, std::string path, std::string reason) {
  ConflictFile copy(runtime_, disk_, std::move(path), std::move(reason));
  if (const Result<void> copied = co_await copy_base(file, &copy); !copied) co_return copied.error();
  const std::vector<Piece> pieces = file->pieces(ByteRange::everything());
  const uint64_t size = file->record.attributes.size;
  const auto write_rest = [&]() -> Result<std::string> {
    for (const Piece& piece : pieces) {
      const Result<Bytes> data = piece.place.read();
      if (!data) copy.add_missing(piece.range());
      const Bytes part = data ? data->slice(piece.skip, piece.length) : Bytes::zeros(piece.length);
      if (const Result<void> written = copy.write(piece.offset, part.view()); !written) return written.error();
    }
    return copy.finish(size);
  };
  co_return co_await runtime_.offload(write_rest);
}

Task<Result<std::string>> Conflicts::keep_note(std::string path, std::string reason, std::string text) {
  const auto write = [&] { return write_text(path, reason, text); };
  co_return co_await making_room(make_room_, write);
}

Task<Result<std::string>> Conflicts::write_text(std::string path, std::string reason, std::string text) {
  ConflictFile copy(runtime_, disk_, std::move(path), std::move(reason));
  const auto write = [&]() -> Result<std::string> {
    const Result<void> written = copy.write(0, text);
    return written ? copy.finish(text.size()) : written.error();
  };
  co_return co_await runtime_.offload(write);
}

Result<uint64_t> Conflicts::count() const {
  const Result<std::vector<std::string>> names = disk_.list(std::string(ConflictFile::kFolder));
  const auto is_note = [](const std::string& name) { return name.ends_with(ConflictFile::kNoteSuffix); };
  if (!names) return names.error();
  return static_cast<uint64_t>(std::ranges::count_if(*names, is_note));
}

}  // namespace tailorfs
