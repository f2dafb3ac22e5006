#include "proxy-client/pending/data/dirty_copy.h"

namespace tailorfs {
namespace {

// Of `range`, whatever the file's own pieces do not cover.
void note_missing(const DirtyFile& file, ByteRange range, ConflictFile& copy) {
  for (const Piece& piece : file.extents().pieces(range)) {
    copy.add_missing({range.begin, piece.offset});
    range.begin = piece.range().end;
  }
  copy.add_missing(range);
}

Task<Result<void>> copy_base(Runtime* runtime, BlockCache* blocks, const DirtyFile* file, ConflictFile* copy) {
  const Wcc::Before base = file->known();
  const uint64_t end = std::min({file->is_recovered() ? UINT64_MAX : base.size, file->shown().size, file->cut()});
  const Handle handle = file->handle();
  const uint64_t cached_end = std::min(end, base.size);
  uint64_t done = 0;  // What lies before it has been copied, or noted as missing.
  for (std::optional<uint64_t> next = blocks->next_block(handle, 0); next && *next * kBlockSize < cached_end;
       next = blocks->next_block(handle, *next + 1)) {
    const ByteRange range{*next * kBlockSize, std::min((*next + 1) * kBlockSize, end)};
    if (range.end > base.size) break;
    std::string block(std::min(kBlockSize, base.size - range.begin), 0);
    if (const bool cached = co_await blocks->read(handle, base.version, *next, block); !cached) {
      co_await runtime->sleep(0s);
      continue;
    }
    const auto write = [&] { return copy->write(range.begin, std::string_view(block).substr(0, range.size())); };
    if (const Result<void> written = co_await runtime->offload(write); !written) co_return written;
    note_missing(*file, {done, range.begin}, *copy);
    done = range.end;
  }
  note_missing(*file, {done, end}, *copy);
  co_return {};
}

}  // namespace

Task<Result<uint64_t>> copy_dirty_file(Runtime* runtime, BlockCache* blocks, const DirtyFile* file,
                                       ConflictFile* copy) {
  if (const Result<void> copied = co_await copy_base(runtime, blocks, file, copy); !copied) co_return copied.error();
  const std::vector<Piece> pieces = file->extents().pieces(ByteRange::everything());
  const uint64_t size = file->shown().size;
  const auto write_pieces = [&]() -> Result<uint64_t> {
    for (const Piece& piece : pieces) {
      const Result<Bytes> data = piece.place.read();
      if (!data) copy->add_missing(piece.range());
      const Bytes part = data ? data->slice(piece.skip, piece.length) : Bytes::zeros(piece.length);
      if (const Result<void> written = copy->write(piece.offset, part.view()); !written) return written.error();
    }
    return size;
  };
  co_return co_await runtime->offload(write_pieces);
}

}  // namespace tailorfs
